"""A report's folder. Until the page is there, it holds the work so far, from which the same command goes on."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from verl_pepo.analysis.report.page import PAGE, check_empty, is_page
from verl_pepo.checkpoints.inputs import WEIGHTS
from verl_pepo.checkpoints.migrations import earlier_sampling_origin, say_unchecked
from verl_pepo.errors import UserError
from verl_pepo.origin import Origin, listed
from verl_pepo.storage import ANOTHER_OUT, locked, read_versioned, write_atomically, writing_to

UNFINISHED = "unfinished-analysis"
_RECORD, _FORMAT_VERSION = "settings.json", 1


class Journal:
    """Records in the order in which they were made, one a line."""

    def __init__(self, file: Path) -> None:
        self._file = file

    def recover(self) -> Iterator[Any]:
        """The records before the first one that an interruption broke. The file is cut there."""
        with writing_to(self._file), self._file.open("a+b") as file:
            file.seek(size := 0)
            for line in file:
                try:
                    record = json.loads(line) if line.endswith(b"\n") else None
                except ValueError:
                    record = None
                if record is None:
                    break
                size += len(line)
                yield record
            file.truncate(size)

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
    """The journals of sampling and of measuring. They are removed if the block ends without an error."""
    work = out / UNFINISHED
    files = work / "sampled.jsonl", work / "measured.jsonl"
    with locked(out):
        check_usable(out)  # another command may have finished since this one began
        if any(file.is_file() and file.stat().st_size for file in files):
            _check_same(out, origin)
        record = {"format_version": _FORMAT_VERSION, "settings": origin.settings, "inputs": origin.stored_inputs()}
        write_atomically(work / _RECORD, [json.dumps(record, indent=2), "\n"])
        yield Journal(files[0]), Journal(files[1])
        with writing_to(out):
            shutil.rmtree(work)


def _check_same(out: Path, origin: Origin) -> None:
    file = out / UNFINISHED / _RECORD
    record = read_versioned(file, _FORMAT_VERSION, {"settings": ()}, f"Delete {out} to start again")
    if "model" in record:
        earlier = earlier_sampling_origin(record["settings"], record["model"])
    else:
        earlier = Origin.read(record["settings"], record.get("inputs"), file)
    if changes := origin.changes_since(earlier):
        other = "on other weights" if WEIGHTS in changes else "with other settings"
        raise UserError(
            f"{out} holds an unfinished report {other} ({listed(changes)}). Repeat the first command to go on. "
            f"{ANOTHER_OUT}, or delete it to start again."
        )
    say_unchecked(out, earlier, origin)
