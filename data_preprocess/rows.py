"""The row that every converter yields, and its Parquet form, which is veRL's row format with the images embedded."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from verl_pepo.data_preprocess.images import ImageSource, embed
from verl_pepo.errors import UserError

FORMAT_VERSION = 1
IMAGE_MARKER = "<image>"
_ROWS_PER_GROUP = 64
SCHEMA = pa.schema(
    {
        "data_source": pa.string(),
        "prompt": pa.list_(pa.struct({"role": pa.string(), "content": pa.string()})),
        "images": pa.list_(pa.struct({"bytes": pa.binary()})),
        "reward_model": pa.struct({"style": pa.string(), "ground_truth": pa.string()}),
        "extra_info": pa.struct({"index": pa.int64(), "id": pa.string(), "details": pa.string()}),
    },
    metadata={"verl_pepo_format_version": str(FORMAT_VERSION)},
)


@dataclass(frozen=True)
class Row:
    id: str
    prompt: str  # the user's turn, with one <image> per image
    images: Sequence[ImageSource]
    answer: str
    details: Mapping[str, Any] = field(default_factory=dict)  # the benchmark's own columns, which its grader reads


def write_rows(rows: Iterable[Row], data_source: str, path: Path) -> int:
    """Writes a few rows at a time, and returns their number."""
    records = (_record(row, data_source, index) for index, row in enumerate(rows))
    count = 0
    with pq.ParquetWriter(path, SCHEMA) as writer:
        while group := list(islice(records, _ROWS_PER_GROUP)):
            writer.write_table(pa.Table.from_pylist(group, SCHEMA))
            count += len(group)
    return count


def _record(row: Row, data_source: str, index: int) -> dict[str, Any]:
    try:
        if (markers := row.prompt.count(IMAGE_MARKER)) != len(row.images):
            raise UserError(f"the prompt has {markers} {IMAGE_MARKER} marker(s) for {len(row.images)} image(s).")
        images = [{"bytes": embed(image)} for image in row.images]
    except UserError as error:
        raise UserError(f"Row {row.id}: {error}") from None
    return {
        "data_source": data_source,
        "prompt": [{"role": "user", "content": row.prompt}],
        "images": images,
        "reward_model": {"style": "rule", "ground_truth": row.answer},
        "extra_info": {"index": index, "id": row.id, "details": json.dumps(row.details, ensure_ascii=False)},
    }
