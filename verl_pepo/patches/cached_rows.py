"""veRL reads its data through the cache of `datasets`, which knows a file by its path and its time.

The cache keeps a copy of every version of a file for good, and serves the old rows of one that changed within the same
time. It also takes a path for a pattern, so it misses a file in `runs[1]`, or reads the one in `runs1`.

We stream the rows into a file without a name, and map that into memory. The system frees it however the job ends.
"""

import errno
import hashlib
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from itertools import chain
from types import SimpleNamespace
from typing import Any, BinaryIO
from uuid import uuid4
from weakref import WeakValueDictionary

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from torch.utils.data import DataLoader
from wrapt import ObjectProxy

from verl_pepo.errors import UserError

_BATCH_ROWS = 64
# By the digest of the source. A run without validation names its training file twice.
_in_use: WeakValueDictionary[bytes, mmap.mmap] = WeakValueDictionary()


def apply(rl_dataset: Any) -> None:
    from verl.utils.fs import copy_to_local

    dataset = rl_dataset.RLHFDataset
    original_filter = dataset.maybe_filter_out_long_prompts

    def download(self: Any, use_origin_parquet: bool = False) -> None:
        """veRL would reuse an earlier copy from HDFS, and one of the same size in /dev/shm."""
        files = self.original_data_files if use_origin_parquet else self.data_files
        self.data_files = [copy_to_local(file, self.cache_dir, always_recopy=True) for file in files]

    def without_long_prompts(self: Any, dataframe: Any = None) -> Any:
        return original_filter(self, _ForkingFilter(dataframe)) if self.filter_overlong_prompts else dataframe

    dataset._download, dataset.maybe_filter_out_long_prompts = download, without_long_prompts
    concatenate = rl_dataset.datasets.concatenate_datasets
    rl_dataset.datasets = SimpleNamespace(load_dataset=_load_dataset, concatenate_datasets=concatenate)


class _ForkingFilter(ObjectProxy):
    """`Dataset.filter` would send each process a copy of its rows. Forked processes share the mapped file."""

    def filter(self, keep: Callable[[dict], bool], num_proc: int | None, desc: str) -> Any:
        workers = num_proc if num_proc and num_proc > 1 else 0
        verdicts = DataLoader(
            self.__wrapped__,
            batch_size=None,
            num_workers=workers,
            collate_fn=keep,  # type: ignore[arg-type]
            multiprocessing_context="fork" if workers else None,
        )
        return self.__wrapped__.select([index for index, is_kept in enumerate(verdicts) if is_kept])


def _load_dataset(file_format: str, data_files: str) -> dict[str, Any]:
    from datasets import Dataset

    if os.path.isfile(path := os.path.expanduser(data_files)):
        with open(path, "rb") as file:
            key = hashlib.file_digest(file, xxhash.xxh3_128).digest()
            file.seek(0)
            source = f"/dev/fd/{file.fileno()}"  # has no character that `datasets` would interpret
            batches = _parquet_batches(file) if file_format == "parquet" else _streamed_batches(file_format, source)
            mapped = _in_use[key] = _in_use.get(key) or _mapped_copy(batches, path)
    else:  # a URL, or a pattern that is meant as one
        mapped = _mapped_copy(_streamed_batches(file_format, data_files), data_files)
    # Without a fingerprint, `datasets` would pickle all the rows to make one.
    return {"train": Dataset(pa.ipc.open_stream(pa.py_buffer(mapped)).read_all(), fingerprint=uuid4().hex)}


def _parquet_batches(file: BinaryIO) -> Iterator[pa.Table]:
    """Yields the rows in the types that `datasets` gives. Its own reader would buffer the whole file in memory."""
    from datasets import Features
    from datasets.table import table_cast

    table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    schema = Features.from_arrow_schema(table.schema_arrow).arrow_schema
    for group in range(table.num_row_groups):  # `prepare` keeps a group small, however large its rows are
        for batch in table.iter_batches(_BATCH_ROWS, row_groups=[group]):
            yield table_cast(pa.Table.from_batches([batch]), schema)


def _streamed_batches(file_format: str, source: str) -> Iterator[pa.Table]:
    from datasets import load_dataset

    with tempfile.TemporaryDirectory() as locks:  # even a stream leaves a lock file for each version
        stream = load_dataset(file_format, data_files=source, split="train", streaming=True, cache_dir=locks)
    yield from stream.with_format("arrow").iter(_BATCH_ROWS)


def _mapped_copy(batches: Iterator[pa.Table], name: str) -> mmap.mmap:
    """Returns the rows as an Arrow stream, on the disk that this node has for `datasets`."""
    import datasets

    if (first := next(batches, None)) is None:
        raise ValueError(f"{name} has no rows")
    os.makedirs(folder := datasets.config.HF_DATASETS_CACHE, exist_ok=True)
    try:
        with tempfile.TemporaryFile(dir=folder) as copy:
            with pa.ipc.new_stream(copy, first.schema) as writer:
                for batch in chain([first], batches):
                    writer.write_table(batch)
            copy.flush()
            return mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise UserError(
            f"{folder} has no room for a working copy of {name}. Free some, or set HF_DATASETS_CACHE to a folder on "
            "a larger disk."
        ) from None
