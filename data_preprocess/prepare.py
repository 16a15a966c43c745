"""`verl-pepo prepare`: a dataset's splits as DIR/<split>.parquet."""

import inspect
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from tqdm import tqdm

from verl_pepo.data_preprocess.converters import DATASETS
from verl_pepo.data_preprocess.flags import spelt
from verl_pepo.data_preprocess.output import Output, refuse_existing, staging_in
from verl_pepo.data_preprocess.overlap import HeldOut
from verl_pepo.data_preprocess.report import Report
from verl_pepo.data_preprocess.rows import is_prepared, write_rows
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError
from verl_pepo.terminal_text import printable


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
        refuse_existing(out, converter.SPLITS)
    splits = converter.read(origin, **options)
    draws_train = getattr(converter, "DRAWS_TRAIN", False)

    def data_source(split: str) -> str:
        return getattr(converter, "DATA_SOURCE", dataset).format(split=split)

    reports = {split: Report(skip_bad_rows) for split in splits}
    with staging_in(out) as staging:
        output = Output(out, list(splits), source=origin.path, data_source=data_source, overwrite=overwrite)
        staged = {split: staging / output.file(split).name for split in splits}
        files = {split: file for split, file in output.kept.items() if is_prepared(file)} | staged
        train = files.pop("train", None)
        origin.held_out = HeldOut(files)
        # A draw comes last, as it must know the rows of the other splits.
        for split in sorted(splits, key=lambda split: draws_train and split == "train"):
            with tqdm(splits[split], printable(split), unit=" rows", leave=False, disable=None) as progress:
                if not write_rows(reports[split].keep(progress), data_source(split), staged[split]):
                    raise UserError(f"{origin} gives no {split} rows. {reports[split].why_empty()}")
        if image_dir and not origin.used_image_dir:
            raise UserError(
                f"--image-dir has no effect, as {origin} names no image or video by its path. Leave it out."
            )
        remarks = list(origin.remarks)
        overlaps = origin.held_out.report(train) if train else []
        remarks += output.commit(staging)
    first = next(iter(splits))
    lines = [f"The first row of {first}, as the model will see it:", reports[first].first_row]
    lines += [*(f"{output.file(split)}: {report}" for split, report in reports.items()), *remarks]
    if absent := [split for split in converter.SPLITS if split not in splits]:
        lines += [f"Not in {origin}, and so not written: {', '.join(absent)}. docs/data.md lists the sources of each."]
    encoding = sys.stdout.encoding or "utf-8"  # a terminal may lack the characters of the user's text
    print(printable("\n".join([*lines, *overlaps])).encode(encoding, "backslashreplace").decode(encoding))


def _converter(dataset: str, options: dict[str, Any]) -> ModuleType:
    if dataset not in DATASETS:
        raise UserError(f"There is no dataset '{dataset}'. Choose one of: {', '.join(DATASETS)}.")
    converter = import_module(f"verl_pepo.data_preprocess.converters.{dataset}")
    accepted = getattr(converter, "OPTIONS", inspect.signature(converter.read).parameters)
    if unused := [name for name in options if name not in accepted]:
        raise UserError(f"{spelt(unused[0])} has no effect on {dataset}. Leave it out.")
    return converter
