"""Parquet files and `datasets` splits. Images stay encoded, and a ClassLabel's number becomes its name."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from verl_pepo.data_preprocess.readers.record import ClassName, File, Record
from verl_pepo.data_preprocess.rows import check_version
from verl_pepo.errors import UserError

_BATCH_ROWS = 16


def parquet_records(files: Iterable[File]) -> Iterator[Record]:
    positions = count()
    for file in files:
        try:
            with file.open("rb") as raw:
                # Without a buffer size, Arrow reads a whole row group, and that may be the whole file.
                table = pq.ParquetFile(raw, buffer_size=1 << 20, pre_buffer=False)
                check_version(file, table.schema_arrow)
                batches = table.iter_batches(_BATCH_ROWS, use_threads=False)
                yield from _records(str(file), batches, positions, _class_names(table.schema_arrow))
        except (OSError, pa.ArrowException) as error:
            raise UserError(f"Cannot read {file} as Parquet ({error}). Save or download it again.") from None


def dataset_records(name: str, split: Any) -> Iterator[Record]:
    batches = split.with_format("arrow").iter(_BATCH_ROWS)
    return _records(name, batches, count(), _class_names(split.features.arrow_schema))


def _class_names(schema: pa.Schema) -> dict[str, list[str]]:
    """Reads the names for each column of classes, or of lists of them, from the description that `datasets` leaves in a
    schema.
    """
    names = {}
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        for column, feature in json.loads(schema.metadata[b"huggingface"])["info"]["features"].items():
            inner = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
            if isinstance(inner, dict) and inner.get("_type") == "ClassLabel" and inner.get("names"):
                names[column] = inner["names"]
    return names


def _records(
    name: str, batches: Iterable[Any], positions: Iterator[int], classes: dict[str, list[str]]
) -> Iterator[Record]:
    rows = (row for batch in batches for row in _rows(batch))
    for number, row in enumerate(rows, 1):
        where, position = f"{name}, row {number}", next(positions)
        try:
            cells = [(column, _named(value, classes[column]) if column in classes else value) for column, value in row]
        except IndexError:
            yield Record(where, position, {}, "a class's number is past the end of its ClassLabel's names. Correct it.")
        else:
            yield Record.of(where, position, cells)


def _named(value: Any, names: list[str]) -> Any:
    if isinstance(value, list):
        return [_named(item, names) for item in value]
    if not isinstance(value, int):
        return value
    return ClassName(names[value]) if value >= 0 else None  # -1 marks a row without a label


def _rows(batch: Any) -> Iterator[Iterable[tuple[str, Any]]]:
    for values in zip(*map(_values, batch.columns), strict=True):
        yield zip(batch.column_names, values, strict=True)


def _values(column: Any) -> list[Any]:
    if column.type != pa.float32():
        return column.to_pylist()
    # As a Python float, a 32-bit 0.1 would read 0.10000000149011612.
    return [None if text == "nan" else text for text in column.cast(pa.string()).to_pylist()]
