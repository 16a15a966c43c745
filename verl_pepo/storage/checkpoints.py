"""Which of a run's checkpoints are whole.

veRL saves the shards, then the data position, and last names the step in a marker file.
"""

import shutil
from pathlib import Path

_MARKER = "latest_checkpointed_iteration.txt"
_PREFIX = "global_step_"


def latest(run: Path) -> Path | None:
    """The last whole checkpoint."""
    if not (run / _MARKER).exists():
        return None
    if step := (run / _MARKER).read_text().strip():
        return run / f"{_PREFIX}{step}"
    # The run was killed between emptying the marker and writing it, so the save itself had finished.
    return max((file.parent for file in run.glob(f"{_PREFIX}*/data.pt")), key=_saved_at, default=None)


def repair_marker(run: Path) -> None:
    if (checkpoint := latest(run)) and not (run / _MARKER).read_text().strip():
        (run / _MARKER).write_text(checkpoint.name.removeprefix(_PREFIX))


def prune(run: Path, keep: int) -> None:
    """Deletes the actor's files from all but the last `keep` whole checkpoints."""
    if newest := latest(run):
        whole = [folder for folder in run.glob(f"{_PREFIX}*") if 0 <= _step(folder) <= _step(newest)]
        for folder in sorted(whole, key=_step)[:-keep]:
            shutil.rmtree(folder / "actor", ignore_errors=True)


def _step(checkpoint: Path) -> int:
    step = checkpoint.name.removeprefix(_PREFIX)
    return int(step) if step.isdecimal() else -1


def _saved_at(checkpoint: Path) -> tuple[float, int]:
    return (checkpoint / "data.pt").stat().st_mtime, _step(checkpoint)
