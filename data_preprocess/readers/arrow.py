"""Parquet files and `datasets` splits. Pictures stay encoded, as {"bytes": ..., "path": ...}."""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from verl_pepo.data_preprocess.readers.record import File, Record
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
                yield from _records(str(file), table.iter_batches(_BATCH_ROWS, use_threads=False), positions)
        except (OSError, pa.ArrowException) as error:
            raise UserError(f"Cannot read {file} as Parquet ({error}). Save or download it again.") from None


def dataset_records(name: str, split: Any) -> Iterator[Record]:
    return _records(name, split.with_format("arrow").iter(_BATCH_ROWS), count())


def _records(name: str, batches: Iterable[Any], positions: Iterator[int]) -> Iterator[Record]:
    rows = (row for batch in batches for row in _rows(batch))
    for number, row in enumerate(rows, 1):
        yield Record.of(f"{name}, row {number}", next(positions), row)


def _rows(batch: Any) -> Iterator[Iterable[tuple[str, Any]]]:
    for values in zip(*map(_values, batch.columns), strict=True):
        yield zip(batch.column_names, values, strict=True)


def _values(column: Any) -> list[Any]:
    if column.type != pa.float32():
        return column.to_pylist()
    # As a Python float, a 32-bit 0.1 would read 0.10000000149011612.
    return [None if text == "nan" else text for text in column.cast(pa.string()).to_pylist()]
