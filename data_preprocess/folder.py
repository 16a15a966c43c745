"""A download, packed or unpacked, whose files are found by the end of their path."""

import os
import unicodedata
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

from verl_pepo.data_preprocess.readers.record import File
from verl_pepo.errors import UserError


class Folder:
    """`images/1.jpg` finds `data/images/1.jpg`, and also that member of a zip archive, which is read in place."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._by_ending: dict[str, list[tuple[int, File]]] = defaultdict(list)
        for parts, file in _walk(root):
            for start in range(len(parts)):
                self._by_ending[_composed("/".join(parts[start:]))].append((len(parts), file))

    def names(self, pattern: str) -> list[str]:
        """The path endings that match, where * stays within one part."""
        depth = pattern.count("/")
        return sorted(name for name in self._by_ending if name.count("/") == depth and fnmatchcase(name, pattern))

    def files(self, pattern: str) -> list[File]:
        return [file for name in self.names(pattern) for _, file in self._by_ending[name]]

    def matches(self, name: str) -> list[File]:
        return [file for _, file in self._by_ending.get(_ending(name), ())]

    def file(self, name: str) -> File:
        """Of several matches, an unpacked one comes first, and then the one nearest to the root."""
        ending = _ending(name)
        if not (matches := self._by_ending.get(ending)):
            raise UserError(f"{ending} does not exist anywhere in {self.root}.")
        ranks = [(isinstance(file, zipfile.Path), depth) for depth, file in matches]
        best = [file for rank, (_, file) in zip(ranks, matches, strict=True) if rank == min(ranks)]
        if len(best) > 1:
            raise UserError(f"{ending} could be {best[0]} or {best[1]}. Give a folder that holds only one of them.")
        return best[0]


def as_on_disk(path: Path) -> Path:
    """The path with each part's accents as the disk has them. macOS stores an accent apart from its letter."""
    if str(path).isascii() or os.path.exists(path):
        return path
    parent = as_on_disk(path.parent)
    if not path.name.isascii():
        for form in ("NFC", "NFD"):
            with suppress(UnicodeError):  # file names are UTF-8 even where the locale is not
                if os.path.exists(found := parent / os.fsdecode(unicodedata.normalize(form, path.name).encode())):
                    return found
    return parent / path.name


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _ending(name: str) -> str:
    return "/".join(part for part in _composed(name).replace("\\", "/").split("/") if part not in ("", "."))


def _walk(root: Path) -> Iterator[tuple[tuple[str, ...], File]]:
    if root.is_file():
        yield from _members((), root)
        return
    top = Path(os.path.abspath(root)).name
    for here, names in folders_in(root):
        for name in names:
            yield from _members((top, *here.relative_to(root).parts), here / name)


def folders_in(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder with the names of its files, in order, and without hidden ones."""
    for folder, subfolders, names in os.walk(root, followlinks=True):
        here = Path(folder)
        above = {here.resolve(), *here.resolve().parents}  # a link to one of these would never end
        subfolders[:] = sorted(name for name in subfolders if _is_data(name) and (here / name).resolve() not in above)
        yield here, sorted(filter(_is_data, names))


def _members(parts: tuple[str, ...], path: Path) -> Iterator[tuple[tuple[str, ...], File]]:
    if path.suffix.lower() != ".zip":
        yield (*parts, path.name), path
        return
    try:
        archive = zipfile.Path(path)
    except (OSError, zipfile.BadZipFile):
        raise UserError(f"{path} is not a readable zip archive. Download it again, or remove it.") from None
    for name in archive.root.namelist():
        if all(map(_is_data, inner := name.split("/"))):
            yield (*parts, path.stem, *inner), zipfile.Path(archive.root, name)


def _is_data(name: str) -> bool:
    return bool(name) and not name.startswith((".", "__MACOSX"))
