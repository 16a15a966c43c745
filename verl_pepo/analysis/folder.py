"""A report's folder. Until the page is there, it holds the work so far, from which the same command goes on."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from verl_pepo import storage
from verl_pepo.analysis.report.page import PAGE, check_empty, is_page
from verl_pepo.checkpoints.inputs import WEIGHTS
from verl_pepo.checkpoints.migrations import sampling_origin_in, say_unchecked
from verl_pepo.errors import UserError
from verl_pepo.origin import Origin, listed
from verl_pepo.storage import ANOTHER_OUT, writing_to

UNFINISHED = "unfinished-analysis"
_RECORD, _FORMAT_VERSION = "settings.json", 1


class Journal:
    """Records in the order in which they were made, one a line."""

    def __init__(self, file: Path) -> None:
        self._file = file

    def recover(self) -> Iterator[Any]:
        """Yields the records before the first one that an interruption broke. The file is cut there."""
        with writing_to(self._file):
            self._file.touch()
            storage.trim_torn_line(self._file, _is_json)
            with self._file.open("rb") as file:
                yield from map(json.loads, file)

    def append(self, record: Any) -> None:
        with writing_to(self._file, "Make room, and repeat the command"), self._file.open("a") as file:
            file.write(json.dumps(record) + "\n")


def check_usable(out: Path) -> None:
    with writing_to(out):
        if is_page(out / PAGE, "analyze"):
            raise UserError(f"{out} holds a finished report, {PAGE}. {ANOTHER_OUT}, or delete it.")
        if (out / PAGE).exists() or not (out / UNFINISHED).is_dir():
            check_empty(out)


@contextmanager
def working_in(out: Path, origin: Origin) -> Iterator[tuple[Journal, Journal]]:
    """Yields the journals of sampling and of measuring. They are removed if the block ends without an error."""
    work = out / UNFINISHED
    files = work / "sampled.jsonl", work / "measured.jsonl"
    with storage.locked(out):
        check_usable(out)  # another command may have finished since this one began
        if any(map(storage.has_content, files)):
            _check_same(out, origin)
        storage.write_versioned(work / _RECORD, _FORMAT_VERSION, origin.stored())
        yield Journal(files[0]), Journal(files[1])
        with writing_to(out):
            shutil.rmtree(work)


def _check_same(out: Path, origin: Origin) -> None:
    file = out / UNFINISHED / _RECORD
    record = storage.read_versioned(file, _FORMAT_VERSION, {"settings": ()}, f"Delete {out} to start again")
    earlier = sampling_origin_in(record, record.get("model"), file)
    if changes := origin.changes_since(earlier):
        other = "on other weights" if WEIGHTS in changes else "with other settings"
        raise UserError(
            f"{out} holds an unfinished report {other} ({listed(changes)}). Repeat the first command to go on. "
            f"{ANOTHER_OUT}, or delete it to start again."
        )
    say_unchecked(out, earlier, origin)


def _is_json(line: bytes) -> bool:
    try:
        return json.loads(line) is not None
    except ValueError:
        return False
