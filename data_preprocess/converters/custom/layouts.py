"""The tables of a user's source: one file, a folder in one of several layouts, or a dataset of `datasets`."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path, PurePath
from typing import Any

from verl_pepo.data_preprocess.converters.custom import llama_factory
from verl_pepo.data_preprocess.converters.custom.columns import Named
from verl_pepo.data_preprocess.decoding import SUFFIXES as VIDEO_SUFFIXES
from verl_pepo.data_preprocess.folder import folders_in
from verl_pepo.data_preprocess.readers import SUFFIXES, read_records
from verl_pepo.data_preprocess.readers.record import SPLIT_WORDS, ClassName, Record
from verl_pepo.data_preprocess.rows import is_prepared
from verl_pepo.data_preprocess.source import Source, is_saved_dataset
from verl_pepo.errors import UserError

_ALSO_RESULTS = {"training", "testing", "eval", "evaluation"}  # a file of such a name may be a run's, and no table
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".gif", ".bmp", ".tif", ".tiff", ".avif", ".jp2", ".ppm", ".ico")
_CLASS_SUFFIXES = {"image": IMAGE_SUFFIXES, "video": (*VIDEO_SUFFIXES, ".gif")}
_DESCRIPTIONS = (llama_factory.INDEX, "dataset_infos.json")
_SHARD = re.compile(r"-\d+(-of-.*)?$")
_NAMED_FILES = 20  # of those that cannot be tables


@dataclass(frozen=True)
class Table:
    name: str
    records: Callable[[], Iterator[Record]]  # each call starts at the first record
    split: str | None = None  # that its name or place gives it
    default_split: str = "train"
    file: Path | None = None
    image_folders: Sequence[Path] = ()  # where a relative path may start
    named: Named = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    tables: list[Table]
    remarks: Sequence[str] = ()
    index: Path | None = None  # the file that describes the tables


_Open = Callable[[Path, str | None], Table]  # from a file and its split


def find_tables(source: Source, header: Collection[str], encoding: str | None) -> Layout:
    path = source.path
    root = (path.parent if path.is_file() else path) if path else Path()

    def table(file: Path, split: str | None) -> Table:
        folders = [file.parent, root, file.parent / "images" / file.stem]  # the last is VLMEvalKit's
        records = partial(read_records, file, header, encoding)
        return Table(str(file), records, split, file=file, image_folders=list(dict.fromkeys(folders)))

    if path and path.is_file() and path.name != llama_factory.INDEX:
        entries = [entry for entry in llama_factory.entries(root) if entry.path == path]
        split_table = table(path, SPLIT_WORDS.get(_SHARD.sub("", path.stem.lower())))
        return Layout([_described(split_table, entries[0], header, encoding) if entries else split_table])
    if path and not is_saved_dataset(root):
        if entries := llama_factory.entries(root):
            return _llama_factory(root, entries, table, header, encoding)
        tables = _split_files(root, table) or _other_files(root, table) or _class_folders(root, "image")
        tables = tables or _class_folders(root, "video")
    else:
        tables = []
    if encoding and not any(table.file for table in tables):
        raise UserError(f"--encoding has no effect, as {source} has no table in a text file. Leave it out.")
    if tables:
        return Layout(tables)
    splits = source.tables(instead="a table, nor folders of classes,")
    return Layout([Table(f"{source}, {name}", rows, name, image_folders=[root]) for name, rows in splits.items()])


def unused_files(source: Source, layout: Layout, images: Container[Path]) -> Iterator[str]:
    """Yields what was not read of a source that is a folder: every table, and the first of its other files."""
    if not (root := source.path) or not root.is_dir() or is_saved_dataset(root):
        return
    read = [table.file for table in layout.tables if table.file]
    if read:
        yield f"Read: {', '.join(str(file.relative_to(root) if file.is_relative_to(root) else file) for file in read)}"
    used = {*read, layout.index}
    tables: list[str] = []
    others: list[str] = []
    more = 0
    for file in _files(root):
        if file in used or file in images or (file.suffix.lower() == ".parquet" and is_prepared(file)):
            continue
        if _is_table(file):
            tables.append(str(file.relative_to(root)))
        elif len(others) < _NAMED_FILES:
            others.append(str(file.relative_to(root)))
        else:
            more += 1
    if tables:
        yield f"Tables that were not used: {', '.join(tables)}. To prepare one, give it as --source, with --split."
    if others:
        yield f"Other files that were not used: {', '.join(others)}{f', and {more} more' if more else ''}"


def _files(root: Path) -> Iterator[Path]:
    return (folder / name for folder, names in folders_in(root) for name in names)


def _is_table(file: Path) -> bool:
    """A .txt file is more often a caption or a note."""
    return file.suffix.lower() in SUFFIXES and file.suffix.lower() != ".txt" and file.name not in _DESCRIPTIONS


def _split_in(*names: str) -> str | None:
    """Returns the split of the first of these names that has one split's word in it, as `geo_train` has."""
    for name in names:
        if len(splits := {SPLIT_WORDS[word] for word in re.split("[^a-z]+", name.lower()) if word in SPLIT_WORDS}) == 1:
            return splits.pop()
    return None


def _split_files(root: Path, table: _Open) -> list[Table]:
    """train.csv, val.jsonl and their like."""
    named = [file for file in sorted(root.iterdir()) if file.suffix.lower() in SUFFIXES and file.is_file()]
    files = [file for file in named if file.stem.lower() in SPLIT_WORDS.keys() - _ALSO_RESULTS]
    taken, suffixes = {SPLIT_WORDS[file.stem.lower()] for file in files}, {file.suffix for file in files}
    for file in named:
        if (
            file.stem.lower() in _ALSO_RESULTS
            and file.suffix in suffixes
            and SPLIT_WORDS[file.stem.lower()] not in taken
        ):
            files.append(file)
    tables = [table(file, SPLIT_WORDS[file.stem.lower()]) for file in files]
    _check_one_for_each_split(tables)
    return tables


def _other_files(root: Path, table: _Open) -> list[Table]:
    files = [file for file in _files(root) if _is_table(file) and not is_prepared(file)]

    def folder_split(file: Path) -> str | None:
        return _split_in(*reversed(file.relative_to(root).parts[:-1]))

    if metadata := [file for file in files if file.stem.lower() == "metadata" and _names_images(table(file, None))]:
        tables = [table(file, folder_split(file)) for file in metadata]
        return [table for table in tables if table.split] or [_split_by_image(table) for table in tables]
    if parquet := [file for file in files if file.suffix.lower() == ".parquet"]:
        tables = []
        for file in parquet:
            name = file.parent.name if file.stem.isdigit() else _SHARD.sub("", file.stem)
            tables.append(replace(table(file, SPLIT_WORDS.get(name.lower()) or folder_split(file)), default_split=name))
    else:
        tables = [table(file, _split_in(file.stem) or folder_split(file)) for file in files]
        if len(tables) > 1 and not (tables := [table for table in tables if table.split]):
            names = ", ".join(str(file.relative_to(root)) for file in files[:_NAMED_FILES])
            raise UserError(f"{root} has several tables, and none is named for a split: {names}. Give one as --source.")
    _check_one_for_each_split(tables)
    return tables


def _check_one_for_each_split(tables: Sequence[Table]) -> None:
    """Files of one folder that differ only in their numbers are the shards of one table."""
    first: dict[str, Path] = {}
    for table in tables:
        split, file = table.split or table.default_split, Path(table.name)
        other = first.setdefault(split, file)
        if other.parent != file.parent or len({re.sub(r"-of-.*|\d+", "", path.name) for path in (other, file)}) > 1:
            raise UserError(f"{other} and {file} are both a {split} split. Give one of them as --source.")


def _names_images(table: Table) -> bool:
    """Whether a file named metadata is an image folder's, and not a note about the dataset."""
    return not table.name.lower().endswith(".json") or any("file_name" in row for row in islice(table.records(), 1))


def _split_by_image(table: Table) -> Table:
    """One metadata file may stand above the folders of all splits."""

    def place(record: Record) -> str | None:
        name = record.fields.get("file_name")
        return _split_in(*PurePath(name.replace("\\", "/")).parts[:-1]) if isinstance(name, str) else None

    def records() -> Iterator[Record]:
        for record in table.records():
            yield replace(record, fields={"split": place(record), **record.fields})

    return replace(table, records=records) if any(map(place, table.records())) else table


def _class_folders(root: Path, column: str) -> list[Table]:
    """[split/]class/image or [split/]class/video, with no table."""
    classes: dict[str | None, list[Path]] = defaultdict(list)
    for folder, names in folders_in(root):
        parts = folder.relative_to(root).parts
        split = SPLIT_WORDS.get(parts[0].lower()) if parts else None
        if len(parts) == 1 + bool(split) and any(name.lower().endswith(_CLASS_SUFFIXES[column]) for name in names):
            classes[split].append(folder)
    if len(classes) > 1:
        classes.pop(None, None)
    if len({folder.name for folders in classes.values() for folder in folders}) < 2:
        return []
    return [
        Table(str(root), partial(_class_records, root, folders, column), split, image_folders=[root])
        for split, folders in classes.items()
    ]


def _class_records(root: Path, folders: Sequence[Path], column: str) -> Iterator[Record]:
    files = (folder / name for folder in folders for name in sorted(os.listdir(folder)) if not name.startswith("."))
    for position, file in enumerate(file for file in files if file.suffix.lower() in _CLASS_SUFFIXES[column]):
        fields: dict[str, Any] = {column: str(file.relative_to(root)), "label": ClassName(file.parent.name)}
        yield Record(str(file), position, fields)


def _llama_factory(
    root: Path, entries: Sequence[llama_factory.Entry], table: _Open, header: Collection[str], encoding: str | None
) -> Layout:
    tables: dict[Path, Table] = {}
    absent, index = [], root / llama_factory.INDEX
    for entry in entries:
        files = list(filter(_is_table, _files(entry.path))) if entry.path and entry.path.is_dir() else [entry.path]
        if not (found := [file for file in files if file and file.is_file()]):
            absent.append(entry.name)
        for file in found:
            split_table = replace(table(file, _split_in(file.stem, entry.name)), image_folders=[root, file.parent])
            tables.setdefault(file, _described(split_table, entry, header, encoding))
    remark = f"{index} lists datasets whose files are not here: {', '.join(absent)}."
    if not tables:
        raise UserError(f"{remark} Correct their file_name, or give a file as --source.")
    return Layout(list(tables.values()), [remark] if absent else [], index)


def _described(table: Table, entry: llama_factory.Entry, header: Collection[str], encoding: str | None) -> Table:
    def records() -> Iterator[Record]:
        return map(entry.standard, read_records(Path(table.name), [*header, *entry.columns.values()], encoding))

    return replace(table, records=records, named=entry.named)
