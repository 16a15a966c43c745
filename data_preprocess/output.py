"""The output folder: which of its splits a new dataset replaces, and an order of renames that never mixes the two."""

import json
import shutil
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from hashlib import file_digest
from itertools import count
from pathlib import Path
from typing import Literal

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from verl_pepo.data_preprocess.rows import is_prepared
from verl_pepo.errors import UserError
from verl_pepo.storage import flush, locked, read_versioned, write_atomically, writing_to

MANIFEST = ".splits.json"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Entry:
    """What the manifest says of one file. It is kept beside the files, so that their bytes depend on the rows alone."""

    split: str
    digest: str
    origin: Literal["dataset", "added", "unknown"]
    with_train: bool = False  # whether the command that wrote it also wrote train


class Output:
    """The splits that one command writes into a folder, and what becomes of the other splits there."""

    def __init__(
        self,
        folder: Path,
        splits: Sequence[str],
        *,
        source: Path | None,
        data_source: Callable[[str], str],
        overwrite: bool,
    ) -> None:
        """`data_source` gives that column's value for a split of the new dataset."""
        self.folder, self._splits = folder, splits
        if not overwrite:
            refuse_existing(folder, splits)
        self._entries = _entries(folder)
        self._replaced = self._entries.keys() & set(splits)
        others = [
            entry for split, entry in self._entries.items() if split not in splits and not self._is(split, source)
        ]
        self._is_custom = data_source("train") == "custom"
        is_one_table = len(splits) == 1 and source is not None and source.is_file()
        is_addition = is_one_table or (bool(self._entries) and not self._replaced)
        self._adds = self._is_custom and "train" not in splits and is_addition
        self._stale = [] if self._adds else [entry for entry in others if self._is_stale(entry, data_source)]
        if not overwrite:
            self._refuse_another_dataset(data_source)
            self._stale = []
        gone = {*splits, *(entry.split for entry in self._stale)}
        self.kept = {split: self.file(split) for split in self._entries if split not in gone}

    def file(self, split: str) -> Path:
        return self.folder / f"{split}.parquet"

    def commit(self, staging: Path) -> list[str]:
        """Moves the staged files in, and returns what became of the other splits.

        The old dataset leaves before the new one arrives, and train arrives last. A kill at any point therefore
        leaves splits of one dataset only, all of which the manifest knows.
        """
        origin: Literal["added", "dataset"] = "added" if self._adds else "dataset"
        staged = {split: staging / self.file(split).name for split in self._splits}
        new = [_Entry(split, _digest(file), origin, "train" in staged) for split, file in staged.items()]
        for file in staged.values():
            flush(file)
        self._write_manifest([*new, *self._entries.values()])
        lines = [self._clear(entry) for entry in self._stale]
        if len(staged) > 1:
            for split in sorted(self._replaced, key=lambda split: split != "train"):
                self.file(split).unlink()
        flush(self.folder)
        for split in sorted(staged, key=lambda split: split == "train"):
            staged[split].replace(self.file(split))
        self._write_manifest([*new, *(self._entries[split] for split in self.kept)])
        if self.kept:
            lines.append(f"Kept, and not from this source: {', '.join(map(str, self.kept.values()))}.")
        if "val" in self.kept and "train" in staged:
            lines.append("Training will validate on that val.parquet. Delete it if it belongs to other data.")
        return lines

    def _is(self, split: str, source: Path | None) -> bool:
        return source is not None and self.file(split).samefile(source)

    def _is_stale(self, entry: _Entry, data_source: Callable[[str], str]) -> bool:
        """One of the paper's datasets may be put together from several sources."""
        if entry.origin == "added":
            return False
        if not self._is_custom and _data_source(self.file(entry.split)) == data_source(entry.split):
            return entry.with_train and "train" in self._replaced
        return True

    def _refuse_another_dataset(self, data_source: Callable[[str], str]) -> None:
        for entry in self._stale:
            file = self.file(entry.split)
            if entry.origin == "dataset" or _data_source(file) != data_source(entry.split):
                raise UserError(
                    f"{file} belongs to another dataset. Choose another --out, or add --overwrite to replace that "
                    "dataset with all its splits."
                )

    def _clear(self, entry: _Entry) -> str:
        file = self.file(entry.split)
        if entry.origin == "dataset":
            file.unlink()
            return f"Removed {file}, which was a split of the replaced dataset."
        names = (file.with_name(f"{file.name}.old{number if number > 1 else ''}") for number in count(1))
        aside = file.rename(next(name for name in names if not name.exists()))
        return (
            f"Renamed {file} to {aside.name}, as it may be a split of the replaced dataset. If it fits the new one, "
            "give it its name back."
        )

    def _write_manifest(self, entries: Sequence[_Entry]) -> None:
        content = {"format_version": _FORMAT_VERSION, "splits": {"files": [asdict(entry) for entry in entries]}}
        write_atomically(self.folder / MANIFEST, [json.dumps(content, indent=2), "\n"])


def refuse_existing(folder: Path, splits: Collection[str]) -> None:
    if taken := [file for split in splits if (file := folder / f"{split}.parquet").exists()]:
        raise UserError(f"{taken[0]} exists. Choose another --out, or add --overwrite.")


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """A hidden folder, which a file leaves by an atomic rename. It keeps a second command out of `folder`."""
    is_new, staging = not folder.exists(), folder / ".prepare"
    try:
        with writing_to(folder), locked(staging):
            try:
                yield staging
            finally:
                shutil.rmtree(staging, ignore_errors=True)  # with whatever a killed command has left in it
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if nothing was written


def _entries(folder: Path) -> dict[str, _Entry]:
    """Describes each split that is in the folder now."""
    recorded = _read_manifest(folder / MANIFEST)
    entries = {}
    for file in sorted(file for file in folder.glob("*.parquet") if file.is_file()):
        entry = _Entry(file.stem, _digest(file), "added")
        same_rows = [other for other in recorded or () if other.digest == entry.digest]
        if in_split := [other for other in same_rows if other.split == entry.split]:
            entry = in_split[0]
        elif any(other.origin != "added" for other in same_rows) or (recorded is None and is_prepared(file)):
            entry = replace(entry, origin="unknown")  # a split under a new name, or one of an earlier release
        entries[entry.split] = entry
    return entries


def _read_manifest(file: Path) -> list[_Entry] | None:
    if not file.exists():
        return None
    content = read_versioned(file, _FORMAT_VERSION, {"splits": ("files",)}, "Delete it")
    try:
        return [_Entry(**entry) for entry in content["splits"]["files"]]
    except TypeError:
        raise UserError(f"{file} is damaged. Delete it.") from None


def _digest(file: Path) -> str:
    with file.open("rb") as raw:
        return file_digest(raw, xxhash.xxh3_128).hexdigest()


def _data_source(file: Path) -> str | None:
    """That of the first row, unless the file is damaged or has no such column."""
    with suppress(OSError, pa.ArrowException, LookupError, StopIteration), pq.ParquetFile(file) as table:
        return next(table.iter_batches(1, columns=["data_source"])).to_pylist()[0]["data_source"]
    return None
