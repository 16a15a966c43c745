"""Writing a file so that an interruption leaves the old one or the new one."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from verl_pepo.errors import UserError


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write to {path}: {error.strerror or error}. Choose another --out.") from None


def write_whole(path: Path, pieces: Iterable[str]) -> None:
    with writing_to(path):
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
