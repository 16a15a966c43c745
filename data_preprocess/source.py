"""What --source names: a hub id, a folder or a file. A converter asks it for records and images."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from verl_pepo.data_preprocess import hub
from verl_pepo.data_preprocess.folder import Folder, as_on_disk
from verl_pepo.data_preprocess.hub import Table
from verl_pepo.data_preprocess.images import ImageSource
from verl_pepo.data_preprocess.overlap import HeldOut
from verl_pepo.data_preprocess.readers import SUFFIXES, read_records
from verl_pepo.data_preprocess.readers.arrow import parquet_records
from verl_pepo.data_preprocess.readers.record import File, Record
from verl_pepo.data_preprocess.rows import is_prepared
from verl_pepo.errors import UserError
from verl_pepo.network import could_be_hub_id


class Source:
    def __init__(self, location: str, image_dir: Path | None = None, *, is_hub_id: bool = False) -> None:
        self.location, self.image_dir = location, as_on_disk(image_dir) if image_dir else None
        self.used_image_dir = False
        self.remarks: Iterable[str] = ()  # a converter's, read after its last row and before any file is in place
        self.held_out = HeldOut({})  # the other splits, for a converter that draws its training rows
        path = as_on_disk(Path(os.path.expanduser(location)))
        self.path = None if is_hub_id or _looks_like_hub_id(location) else path
        if self.path and not os.path.exists(path):
            raise UserError(f"{path} does not exist. Give --source a folder, a file or a hub id.")
        if self.path and not (path.is_file() or path.is_dir()):
            raise UserError(f"{path} is a pipe or a device. Save its content as a file, and give that as --source.")
        if self.image_dir and not self.image_dir.is_dir():
            raise UserError(f"{image_dir} is not a folder. Check --image-dir.")

    def __str__(self) -> str:
        return self.location

    def download(self, *patterns: str) -> None:
        """Makes a hub id local, for a repository of plain files."""
        self.path = self.path or hub.download(self.location, patterns)

    @cached_property
    def folder(self) -> Folder:
        if not self.path:
            raise UserError(f"{self} refers to files that `datasets` does not load. Download it, and give the folder.")
        return Folder(self.path)

    def names(self, *patterns: str) -> list[str]:
        """The local files that match the first pattern with any match."""
        return next(filter(None, map(self.folder.names, patterns)), []) if self.path else []

    def records(self, *patterns: str, split: str, config: str | None = None) -> Iterator[Record]:
        """A benchmark's one table: the file that was given, a file of the raw download, or the hub layout's split."""
        if self.path and self.path.is_file() and self.path.suffix.lower() != ".zip":
            return read_records(self.path)
        if names := self.names(*patterns):
            return read_records(self.folder.file(names[0]))
        tables = self.tables(config, instead=" or ".join(patterns))
        if split not in tables and len(tables) > 1:
            raise UserError(f"{self} has no {split} split, only {', '.join(tables)}. Check --source.")
        return (tables.get(split) or next(iter(tables.values())))()

    def tables(self, config: str | None = None, *, instead: str = "") -> dict[str, Table]:
        """The splits of the hub's layout. `instead` names the raw files that would also have done."""
        if not self.path:
            tables = hub.hub_tables(self.location, config)
        elif is_saved_dataset(self.path):
            tables = hub.saved_tables(self.path)
        else:
            tables = _parquet_tables(self.folder.files("*.parquet"), config)
        if not tables:
            wanted = f"neither {instead} nor Parquet files" if instead else "no Parquet files"
            raise UserError(f"{self} has {wanted} of this dataset. Point --source at the folder of the download.")
        return {"val" if name == "validation" else name: table for name, table in tables.items()}

    def picture(self, value: Any) -> ImageSource:
        """Reads a cell that holds an image or its path."""
        image = unwrap_image(value)
        if isinstance(image, bytes):
            return image
        self.used_image_dir = True
        if os.path.isabs(image) and not self.image_dir:
            return Path(image)
        try:
            return self._images.file(image)
        except UserError as error:
            raise UserError(f"{error} Give the folder of the images as --image-dir.") from None

    @cached_property
    def _images(self) -> Folder:
        if self.image_dir:
            return Folder(self.image_dir)
        is_table = self.path and self.path.suffix.lower() in SUFFIXES and self.path.is_file()
        return Folder(self.path.parent) if self.path and is_table else self.folder


def is_saved_dataset(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("dataset_dict.json", "state.json"))


def unwrap_image(value: Any) -> bytes | str:
    """The content or the path, which `datasets`, veRL and ms-swift may wrap in an object."""
    if isinstance(value, dict):
        value = next((value[key] for key in ("bytes", "path", "image", "url") if value.get(key)), None)
    if isinstance(value, str):
        value = value.strip()
    if not value or not isinstance(value, bytes | str):
        raise UserError("an image is empty, or is neither a path nor a file's bytes. Fill it in.")
    return value


def _looks_like_hub_id(location: str) -> bool:
    return could_be_hub_id(location) and Path(location).suffix.lower() not in (*SUFFIXES, ".zip")


def _parquet_tables(files: list[File], config: str | None) -> dict[str, Table]:
    """Shards are named [config/]split[-00000-of-00002].parquet, or [config/]split/0000.parquet."""
    files = [file for file in files if not is_prepared(file)]  # --out may lie inside --source
    shards: dict[str, list[File]] = defaultdict(list)
    for file in [file for file in files if config in Path(str(file)).parts[-3:-1]] or files:
        split = Path(str(file)).parent.name if file.stem.isdigit() else re.sub(r"-\d+(-of-.*)?$", "", file.stem)
        if shards[split] and str(shards[split][0].parent) != str(file.parent):
            raise UserError(f"{shards[split][0]} and {file} are both a {split} split. Give the folder of one.")
        shards[split].append(file)
    return {split: partial(parquet_records, group) for split, group in shards.items()}
