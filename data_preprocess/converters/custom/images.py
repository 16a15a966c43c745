"""An image as a user's file gives it: a path, a file: or data: address, Base64, bytes, or another row's index."""

import base64
import os
import pickle
import re
import sqlite3
import weakref
import zipfile
from array import array
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from verl_pepo.data_preprocess.conversion import Unsettled
from verl_pepo.data_preprocess.converters.custom.columns import Cells
from verl_pepo.data_preprocess.converters.custom.survey import Survey
from verl_pepo.data_preprocess.folder import as_on_disk
from verl_pepo.data_preprocess.images import ImageSource, starts_like_image
from verl_pepo.data_preprocess.readers.record import SPLIT_WORDS, Record, as_list, is_blank
from verl_pepo.data_preprocess.source import Source, unwrap_image
from verl_pepo.errors import UserError

_LONGEST_INDEX = 64  # as in VLMEvalKit
_LONGEST_NAME = 255
_MEDIA_FOLDERS = ("", "images", "videos")  # where the folders of rows and splits may lie
_ID_COLUMN = re.compile(r"key|index|idx|(?:[pqu]|uu|question|problem|sample|\w+_)?id")
_LONGER_THAN_A_PATH = re.compile(r"[\w+/=\s-]{1000}", re.ASCII)
_PRINTED_BYTES = re.compile(r"""b(['"])(.*)\1""", re.DOTALL)


class UsedFiles:
    """A set of paths at eight bytes each. It is filled first, and asked afterwards."""

    def __init__(self) -> None:
        self._hashes = array("q")

    def add(self, file: Path) -> None:
        self._hashes.append(hash(os.path.abspath(file)))

    def __contains__(self, file: Any) -> bool:
        key = hash(os.path.abspath(file))
        index = np.searchsorted(self._sorted, key)
        return key in self._sorted[index : index + 1]

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self._hashes)


class Images:
    """Those of one table. Nothing is searched for or downloaded."""

    def __init__(self, source: Source, survey: Survey, used: UsedFiles) -> None:
        self._source, self._survey, self._used = source, survey, used
        self.folders = folders = [source.image_dir] if source.image_dir else survey.table.image_folders
        self._has_folder = cache(lambda place: any(os.path.isdir(folder / place) for folder in folders))

    def find(self, cell: Any) -> list[ImageSource]:
        """One image, unless the cell is the index of a row with several."""
        cell = str(cell) if isinstance(cell, int | float) else cell
        try:
            return [self.image(cell)]
        except UserError:
            if not _may_be_index(cell) or not (lent := self._lent(_index(cell))):
                raise
        return [self.image(item) for item in lent]

    def image(self, cell: Any) -> ImageSource:
        name = unwrap_image(cell)
        if isinstance(name, bytes):
            return name if starts_like_image(name[:16]) else decoded(name.decode("latin-1")) or name
        if name.lower().startswith(("http://", "https://")):
            raise UserError(f"{name[:200]} is a web address. Download the image, and give its path.")
        if found := self.path(name) or decoded(name):
            self.use(found, name)
            return found
        nor_index = ", and no row with an image has that index" if name.isdecimal() else ""
        raise UserError(
            f"{self.folders[0] / name[:200]} does not exist{nor_index}. Correct the path, or give the folder where "
            "it starts as --image-dir."
        )

    def path(self, name: str) -> Path | None:
        if _LONGER_THAN_A_PATH.search(name[:1100]):
            return None
        name = _as_path(name)
        spellings = dict.fromkeys([name, name.replace("\\", "/")])  # Windows writes backslashes
        places = (as_on_disk(folder / spelling) for folder in self.folders for spelling in spellings)
        return next(filter(os.path.exists, places), None)

    def in_own_folder(self, cell: Any, cells: Cells) -> Any:
        """The cell with its row's folder in front, if the file lies in one that is named for the row's id or split."""
        name = cell.get("path") if isinstance(cell, dict) and not cell.get("bytes") else cell
        name = name.strip() if isinstance(name, str) else ""
        if not 0 < len(name) <= _LONGEST_NAME or os.path.isabs(name) or not (folder := self._own_folder(name, cells)):
            return cell
        return cell | {"path": f"{folder}/{name}"} if isinstance(cell, dict) else f"{folder}/{name}"

    def _own_folder(self, name: str, cells: Cells) -> Path | None:
        fields = cells.record.fields
        splits = _folder_names([*map(fields.get, [*cells.names("split"), "split"]), self._survey.table.split])
        splits = _folder_names([*splits, *(SPLIT_WORDS.get(split.lower()) for split in splits)])
        places = [Path(top, split) for top in _MEDIA_FOLDERS for split in (*splits, "")]
        places = [place for place in places if self._has_folder(place)]

        def first_with_file(folders: Iterable[Path]) -> Path | None:
            return next((folder for folder in folders if self.path(f"{folder}/{name}")), None)

        ids = _folder_names(map(fields.get, cells.named.get("id", filter(_ID_COLUMN.fullmatch, fields))))
        found = [folder for row_id in ids if (folder := first_with_file(place / row_id for place in places))]
        if len(found) > 1:
            raise Unsettled(
                f"{name} lies in {' and in '.join(map(str, found))}. Name the column that gives the row's folder "
                "with --column id=NAME."
            )
        if found:
            return found[0]
        folder = first_with_file(place for place in places if place.name in splits)
        return folder if folder and not self.path(name) else None

    def use(self, found: Path | zipfile.Path | bytes, name: str) -> None:
        """Notes that a row reads what its cell `name` led to."""
        if not isinstance(found, bytes):
            self._source.used_image_dir |= not os.path.isabs(_as_path(name))
            self._used.add(found if isinstance(found, Path) else Path(str(found.root.filename)))

    def _lent(self, index: str) -> list[Any]:
        """The images of the row with this index, which may in turn have them from another."""
        seen, cells = set(), [index]
        while len(cells) == 1 and _may_be_index(key := cells[0]) and key not in seen:
            seen.add(key)
            if not (found := self._lenders.execute("SELECT cells FROM lenders WHERE name = ?", [key]).fetchone()):
                break
            cells = pickle.loads(found[0])
        return [] if cells == [index] else cells

    @cached_property
    def _lenders(self) -> sqlite3.Connection:
        """The rows whose index some cell names. They wait in a temporary file, as they may not fit in memory."""
        store = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, store.close)
        key = next(
            (name for name in ("index", *self._survey.named.get("id", ["id"])) if name in self._survey.filled), ""
        )
        try:
            store.execute("CREATE TABLE wanted (name TEXT PRIMARY KEY)")
            store.execute("CREATE TABLE lenders (name TEXT PRIMARY KEY, cells BLOB)")
            for record in self._survey.table.records() if key else ():
                names = [[cell] for cell in self._cells(record) if _may_be_index(cell)]
                store.executemany("INSERT OR IGNORE INTO wanted VALUES (?)", names)
            for record in self._survey.table.records() if key else ():
                name = _index(record.fields.get(key))
                if _may_be_index(name) and store.execute("SELECT 1 FROM wanted WHERE name = ?", [name]).fetchone():
                    store.execute("INSERT INTO lenders VALUES (?, ?)", [name, pickle.dumps(self._cells(record))])
        except sqlite3.IntegrityError:
            raise Unsettled(f"two rows have the {key} {name}, by which an image is given. Renumber one.") from None
        except sqlite3.Error as error:
            raise Unsettled(f"the shared images cannot be kept ({error}). Point TMPDIR at a disk with room.") from None
        return store

    def _cells(self, record: Record) -> list[Any]:
        with suppress(UserError):
            cells = image_cells(self._survey.cells(record).values("image"))
            return [_index(cell) if isinstance(cell, int | float | str) else cell for cell in cells]
        return []


def image_cells(values: list[Any]) -> list[Any]:
    """One item for each image, from columns that hold none, one or a list."""
    return [cell for value in values if not is_blank(value) for cell in as_list(value)]


def _as_path(name: str) -> str:
    return os.path.expanduser(unquote(name.removeprefix("file://")) if name.startswith("file://") else name)


def _index(cell: Any) -> str:
    return str(cell).strip().removesuffix(".0")  # pandas saves a column with gaps as floats


def _folder_names(values: Iterable[Any]) -> list[str]:
    names = (_index(value) for value in values if isinstance(value, str | int | float))
    return [name for name in dict.fromkeys(names) if name.strip(".") and not {"/", "\\"} & set(name)]


def _may_be_index(cell: Any) -> bool:
    return isinstance(cell, str) and len(cell) <= _LONGEST_INDEX and cell.isprintable()


def decoded(text: str, is_start: Callable[[bytes], bool] = starts_like_image, noun: str = "image") -> bytes | None:
    """None for a text that is not Base64, going by its start."""
    if printed := _PRINTED_BYTES.fullmatch(text):
        text = printed[2].replace("\\n", "")
    is_address = text[:5].lower() == "data:"
    digits = "".join((text.partition(",")[2] if is_address else text).split()).rstrip("=")

    def decode(part: str) -> bytes:
        return base64.b64decode(part.replace("-", "+").replace("_", "/") + "=" * (-len(part) % 4), validate=True)

    is_base64 = is_address or bool(_LONGER_THAN_A_PATH.match(digits))
    try:
        is_base64 = is_base64 or is_start(decode(digits[:24]))
        return decode(digits) if is_base64 else None
    except ValueError:
        if is_base64:
            raise UserError(f"the {noun}'s Base64 text is damaged. Encode it again.") from None
        return None
