"""`verl-pepo prepare`: a dataset's splits as DIR/<split>.parquet."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from tqdm import tqdm

from verl_pepo.data_preprocess.converters import DATASETS
from verl_pepo.data_preprocess.report import Report
from verl_pepo.data_preprocess.rows import write_rows
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError
from verl_pepo.storage import writing_to


def prepare(
    dataset: str,
    source: str | None,
    out: Path,
    overwrite: bool = False,
    *,
    image_dir: Path | None = None,
    skip_bad_rows: bool = False,
    **options: Any,
) -> None:
    """Nothing appears in `out` until every split has been converted. `options` go to the converter's `read`."""
    converter = _converter(dataset, options)
    if not (location := source or converter.HUB_ID):
        raise UserError(f"{dataset} has no copy on the hub. Give its files as --source.")
    origin = Source(location, image_dir, is_hub_id=not source)
    if not overwrite and not origin.path:  # before a download, and not after it
        _refuse_existing([out / f"{split}.parquet" for split in converter.SPLITS])
    splits = converter.read(origin, **options)
    files = {split: out / f"{split}.parquet" for split in splits}
    if not overwrite:
        _refuse_existing(list(files.values()))

    reports = {split: Report(skip_bad_rows) for split in splits}
    with _staging(out) as staging:
        for split, outcomes in splits.items():
            data_source = getattr(converter, "DATA_SOURCE", dataset).format(split=split)
            with tqdm(outcomes, split, unit=" rows", leave=False, disable=None) as progress:
                if not write_rows(reports[split].keep(progress), data_source, staging / split):
                    raise UserError(f"{origin} gives no {split} rows. {reports[split].why_empty()}")
        if image_dir and not origin.used_image_dir:
            raise UserError(
                f"--image-dir has no effect, as {origin} names no image or video by its path. Leave it out."
            )
        remarks = list(origin.remarks)
        for split, file in files.items():
            (staging / split).replace(file)
    first = next(iter(splits))
    lines = [f"The first row of {first}, as the model will see it:", reports[first].first_row]
    lines += [*(f"{file}: {reports[split]}" for split, file in files.items()), *remarks]
    if absent := [split for split in converter.SPLITS if split not in splits]:
        lines += [f"Not in {origin}, and so not written: {', '.join(absent)}. docs/data.md lists the sources of each."]
    encoding = sys.stdout.encoding or "utf-8"  # a terminal may lack the characters of the user's text
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def _converter(dataset: str, options: dict[str, Any]) -> ModuleType:
    if dataset not in DATASETS:
        raise UserError(f"There is no dataset '{dataset}'. Choose one of: {', '.join(DATASETS)}.")
    converter = import_module(f"verl_pepo.data_preprocess.converters.{dataset}")
    if unused := [name for name in options if name not in inspect.signature(converter.read).parameters]:
        raise UserError(f"--{unused[0].replace('_', '-')} has no effect on {dataset}. Leave it out.")
    return converter


def _refuse_existing(files: list[Path]) -> None:
    if taken := [file for file in files if file.exists()]:
        raise UserError(f"{taken[0]} exists. Choose another --out, or add --overwrite.")


@contextmanager
def _staging(out: Path) -> Iterator[Path]:
    """A hidden folder inside `out`, so that a file leaves it by an atomic rename."""
    is_new = not out.exists()
    try:
        with writing_to(out):
            out.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(dir=out, prefix=".prepare-") as folder:
                yield Path(folder)
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()  # succeeds only if nothing was written
