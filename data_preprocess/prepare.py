"""`verl-pepo prepare`: a dataset's splits as DIR/<split>.parquet."""

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

from tqdm import tqdm

from verl_pepo.data_preprocess import geometry3k
from verl_pepo.data_preprocess.rows import write_rows
from verl_pepo.errors import UserError

CONVERTERS = {
    "geometry3k": geometry3k,
}


def prepare(dataset: str, source: str | None, out: Path, overwrite: bool = False) -> None:
    """Nothing appears in `out` until every split has been converted."""
    if dataset not in CONVERTERS:
        raise UserError(f"There is no dataset '{dataset}'. Choose one of: {', '.join(CONVERTERS)}.")
    converter = CONVERTERS[dataset]
    source = os.path.expanduser(source or converter.HUB_ID)
    could_be_hub_id = re.fullmatch(r"\w[\w.-]*/[\w.-]+", source) and not Path(source).parent.exists()
    if not Path(source).exists() and not could_be_hub_id:
        raise UserError(f"{source} does not exist. Give --source a folder or a hub id.")

    splits = converter.read(source)
    files = {split: out / f"{split}.parquet" for split in splits}
    if not overwrite and (taken := [file for file in files.values() if file.exists()]):
        raise UserError(f"{taken[0]} exists. Choose another --out, or add --overwrite.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        staging = TemporaryDirectory(dir=out, prefix=".prepare-")
    except OSError as error:
        raise UserError(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from None
    with staging as folder:
        counts = {
            split: write_rows(tqdm(rows, split, unit=" rows", leave=False, disable=None), dataset, Path(folder, split))
            for split, rows in splits.items()
        }
        for split, file in files.items():
            Path(folder, split).replace(file)
            print(f"{file}: {counts[split]} rows")
