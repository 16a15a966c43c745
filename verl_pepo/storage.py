"""Stored files: an interruption or a second command must not break one, nor an older release misread it."""

import errno
import fcntl
import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError

logger = logging.getLogger(__name__)

ANOTHER_OUT = "Choose another --out"


@contextmanager
def writing_to(path: Path, remedy: str = ANOTHER_OUT) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write to {path}: {error.strerror or error}. {remedy}.") from None


def write_atomically(path: Path, content: bytes | Iterable[str], remedy: str = ANOTHER_OUT) -> None:
    """Writes bytes, or pieces of text. An interruption, even a power cut, leaves the old file or the new one."""
    pieces = [content] if isinstance(content, bytes) else map(str.encode, content)
    with writing_to(path, remedy):
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            with path.open("wb") as stream:
                stream.writelines(pieces)
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        try:
            with draft.open("wb") as file:
                file.writelines(pieces)
            flush(draft)
            draft.replace(target)
            flush(target.parent)
        finally:
            draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Returns when the file's content, or the folder's list of names, is on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # a folder may be writable and not readable
        os.sync()
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # the file system has no such call
            raise
    finally:
        os.close(descriptor)


def flush_tree(folder: Path) -> None:
    for parent, _, files in os.walk(folder, topdown=False):
        for path in (*(Path(parent, name) for name in files), Path(parent)):
            flush(path)


def trim_torn_line(path: Path, is_intact: Callable[[bytes], bool] = bool) -> None:
    """Cuts the file before the first line that an interruption broke: one that lacks its end, or is not intact."""
    with path.open("r+b") as file:
        whole = takewhile(lambda line: line.endswith(b"\n") and is_intact(line), file)
        file.truncate(sum(map(len, whole)))


def has_content(file: Path) -> bool:
    return file.is_file() and file.stat().st_size > 0


@contextmanager
def locked(folder: Path, remedy: str = ANOTHER_OUT) -> Iterator[None]:
    """Creates the folder and holds it against a second command. The lock ends with the process, even a killed one."""
    with writing_to(folder, remedy):
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("a")
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"Another run is writing to {folder} right now. {remedy}, or wait for it.") from None
        except OSError as error:
            logger.warning("Cannot lock %s (%s), so nothing keeps a second run out of it.", folder, error.strerror)
        yield


def check_format(where: object, found: object, supported: object) -> None:
    if found != supported:
        raise UserError(f"{where} has format version {found!r}, and this release reads {supported}. Upgrade verl-pepo.")


def write_versioned(file: Path, version: int, content: Mapping[str, Any], remedy: str = ANOTHER_OUT) -> None:
    write_atomically(file, [json.dumps({"format_version": version, **content}, indent=2), "\n"], remedy)


def read_versioned(file: Path, version: int, sections: Mapping[str, tuple[str, ...]], remedy: str) -> dict[str, Any]:
    """Reads a JSON object of this version or an earlier one, in which each of `sections` has the given keys."""
    try:
        content = json.loads(file.read_bytes())
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from None
    except (ValueError, RecursionError):
        content = None
    if isinstance(content, dict) and "format_version" in content:
        if content["format_version"] not in range(1, version):
            check_format(file, content["format_version"], version)
        if all(
            isinstance(content.get(name), dict) and content[name].keys() >= {*keys} for name, keys in sections.items()
        ):
            return content
    raise UserError(f"{file} is damaged, or verl-pepo did not write it. {remedy}.")
