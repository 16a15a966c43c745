"""Writing files so that neither an interruption nor a second command leaves them broken."""

import fcntl
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from verl_pepo.errors import UserError

logger = logging.getLogger(__name__)

ANOTHER_OUT = "Choose another --out"


@contextmanager
def writing_to(path: Path, remedy: str = ANOTHER_OUT) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write to {path}: {error.strerror or error}. {remedy}.") from None


def write_whole(path: Path, pieces: Iterable[str], remedy: str = ANOTHER_OUT) -> None:
    """An interruption leaves the old file or the new one."""
    with writing_to(path, remedy):
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            with path.open("w") as stream:
                stream.writelines(pieces)
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{target.name}.{os.getpid()}")
        try:
            with draft.open("w") as file:
                file.writelines(pieces)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def trim_torn_line(path: Path) -> None:
    """Removes a last line that an interruption cut short."""
    with path.open("r+b") as file:
        file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))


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
