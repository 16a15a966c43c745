"""Datasets in the hub's layout: a hub id, or a local folder of the same Parquet files."""

import os
from collections.abc import Sequence
from typing import Any

from verl_pepo.errors import UserError


def load_splits(source: str, columns: Sequence[str]) -> dict[str, Any]:
    os.environ.setdefault("HF_UPDATE_DOWNLOAD_COUNTS", "0")
    import datasets

    try:
        splits = datasets.load_dataset(source)
    except (OSError, ValueError, datasets.exceptions.DatasetsError) as error:
        raise UserError(f"Cannot load {source}: {str(error).splitlines()[0]} Check --source.") from None
    for name, split in splits.items():
        if missing := [column for column in columns if column not in split.column_names]:
            raise UserError(
                f"The {name} split of {source} lacks the column(s) {', '.join(missing)}; it has "
                f"{', '.join(split.column_names)}. Check --source."
            )
    return dict(splits)
