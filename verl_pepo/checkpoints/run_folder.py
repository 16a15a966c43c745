"""A run's folder: its record, its metrics and its checkpoints, and how a launch takes it over.

The record is the resolved config without its secrets, the fingerprints of its input files, and the versions that it ran
on. The metrics are one JSON line a step, as veRL's file logger writes them. A checkpoint counts once a marker names its
step, and by then all of it is on the disk.
"""

import itertools
import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson
from omegaconf import DictConfig, OmegaConf

from verl_pepo import storage
from verl_pepo.errors import UserError
from verl_pepo.origin import Origin
from verl_pepo.redaction import redacted
from verl_pepo.versions import installed_version

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
RECORD, METRICS, STACKS = "run.json", "metrics.jsonl", "stacks.txt"
UNFINISHED = ".unfinished"  # in a checkpoint, while it is being written
NEW_FOLDER = "Set trainer.default_local_dir to a new folder"
_MARKER, _PREFIX = "latest_checkpointed_iteration.txt", "global_step_"
_STEP_METRICS = "metrics.json"  # in a checkpoint, since veRL logs a step only after it has saved it
_PACKAGES = ("verl-pepo", "verl", "torch", "transformers", "ray", "vllm")


@contextmanager
def claimed(config: DictConfig, origin: Origin | None = None) -> Iterator[None]:
    """Holds the folder against a second launch, mends what a kill left in it, and records this one."""
    folder = Path(config.trainer.default_local_dir)
    with storage.locked(folder, NEW_FOLDER):
        with storage.writing_to(folder, NEW_FOLDER):
            _repair_marker(folder)
            for sign in list(folder.glob(f"{_PREFIX}*/{UNFINISHED}")):
                _discard(sign.parent)
            _mend_metrics(folder)
        record(config, origin)
        yield


def record(config: DictConfig, origin: Origin | None = None) -> None:
    """Writes the resolved config, the inputs and the versions. Those of the folder's earlier launches are kept."""
    folder = Path(config.trainer.default_local_dir)
    previous = read_record(folder)
    content: dict[str, Any] = {
        "versions": {name: installed_version(name) for name in _PACKAGES},
        "config": redacted(OmegaConf.to_container(config)),
    }
    if origin:
        content["inputs"] = origin.stored()["inputs"]
    content["earlier"] = [*previous.pop("earlier", []), previous] if previous else []
    storage.write_versioned(folder / RECORD, FORMAT_VERSION, content, NEW_FOLDER)


def read_record(folder: Path, remedy: str = "Restore it, or remove it") -> dict[str, Any]:
    """Returns the record without its secrets, or {} if the folder has none. `remedy` is for a damaged one."""
    file = folder / RECORD
    return redacted(storage.read_versioned(file, FORMAT_VERSION, {"config": ()}, remedy)) if file.exists() else {}


def read_metrics(folder: Path) -> dict[int, dict[str, Any]]:
    """Reads each step's metrics, also while the run is writing. A repeated step takes its later values."""
    steps: dict[int, dict[str, Any]] = {}
    if (folder / METRICS).exists():
        for number, line in enumerate((folder / METRICS).read_bytes().split(b"\n")[:-1], 1):
            if not line.strip():
                continue
            try:
                entry = json.loads(line)
                steps.setdefault(entry["step"], {}).update(entry["data"])
            except (ValueError, KeyError, TypeError):
                raise UserError(f"Line {number} of {folder / METRICS} is not a step's metrics. Remove it.") from None
    return steps


def latest_checkpoint(run: Path) -> Path | None:
    """Returns the last whole checkpoint."""
    if not (run / _MARKER).exists():
        return None
    if step := (run / _MARKER).read_text().strip():
        return run / f"{_PREFIX}{step}"
    # The run was killed between emptying the marker and writing it, so the save itself had finished.
    return max((file.parent for file in run.glob(f"{_PREFIX}*/data.pt")), key=_saved_at, default=None)


def is_whole(checkpoint: Path) -> bool:
    has_parts = (checkpoint / "actor").is_dir() and (checkpoint / "data.pt").is_file()
    return has_parts and not (checkpoint / UNFINISHED).exists()


def how_to_go_on(run: Path) -> str:
    if checkpoint := latest_checkpoint(run):
        return f"Step {step_of(checkpoint)} is saved, and the same command resumes from it."
    return "No step is saved."


@contextmanager
def saving(run: Path, step: int, metrics: dict[str, Any] | None) -> Iterator[Path]:
    """Yields the folder for a checkpoint, and then flushes and marks it. A failed save gives its space back."""
    checkpoint = run / f"{_PREFIX}{step}"
    try:
        checkpoint.mkdir(parents=True, exist_ok=True)
        (checkpoint / UNFINISHED).touch()
        yield checkpoint
        if metrics is not None:
            line = orjson.dumps({"step": step, "data": metrics}, default=float, option=orjson.OPT_SERIALIZE_NUMPY)
            (checkpoint / _STEP_METRICS).write_bytes(line + b"\n")
        storage.flush_tree(checkpoint)
        (checkpoint / UNFINISHED).unlink()
        for path in filter(Path.exists, (checkpoint, run / METRICS, run)):
            storage.flush(path)
        storage.write_atomically(run / _MARKER, [str(step)], f"Make room. {how_to_go_on(run)}".rstrip("."))
    except Exception:
        _discard(checkpoint)
        raise


def prune(run: Path, keep: int, role: str = "actor") -> None:
    """Deletes the role's files from all but the last `keep` whole checkpoints."""
    if newest := latest_checkpoint(run):
        whole = [folder for folder in run.glob(f"{_PREFIX}*") if 0 <= step_of(folder) <= step_of(newest)]
        for folder in sorted(whole, key=step_of)[:-keep]:
            shutil.rmtree(folder / role, ignore_errors=True)


def _discard(checkpoint: Path) -> None:
    """The sign goes last, so that the next launch finishes what a kill interrupts here."""
    if checkpoint.is_dir() and checkpoint != latest_checkpoint(checkpoint.parent):
        for part in checkpoint.iterdir():
            shutil.rmtree(part, ignore_errors=True)  # which leaves files alone
        shutil.rmtree(checkpoint, ignore_errors=True)


def _repair_marker(run: Path) -> None:
    if (checkpoint := latest_checkpoint(run)) and not (run / _MARKER).read_text().strip():
        storage.write_atomically(run / _MARKER, [str(step_of(checkpoint))], NEW_FOLDER)


def _mend_metrics(folder: Path) -> None:
    path = folder / METRICS
    if not path.exists():
        return
    if checkpoint := latest_checkpoint(folder):
        storage.trim_torn_line(path)
        _end_metrics_at(checkpoint)
    elif path.stat().st_size:
        names = (folder / f"{METRICS}.{number}" for number in itertools.count(1))
        kept = next(name for name in names if not name.exists())
        path.rename(kept)
        logger.warning("The run in %s has no checkpoint, so it starts again. Its metrics are in %s.", folder, kept.name)


def _end_metrics_at(checkpoint: Path) -> None:
    """Drops the later steps, which will be taken again, and adds the checkpoint's if it was saved but not logged."""
    path, saved_metrics = checkpoint.parent / METRICS, checkpoint / _STEP_METRICS
    with path.open(errors="replace") as file:
        lines = list(file)
    kept, steps = [], set()
    for line in filter(str.strip, lines):
        try:
            if (step := json.loads(line)["step"]) <= step_of(checkpoint):
                kept.append(line)
                steps.add(step)
        except (ValueError, KeyError, TypeError):  # as a power cut or a full disk leaves it
            logger.warning("Dropping a damaged line from %s.", path)
    if step_of(checkpoint) not in steps and saved_metrics.exists():
        kept.append(saved_metrics.read_text())
    if kept != lines:
        storage.write_atomically(path, kept, NEW_FOLDER)


def step_of(checkpoint: Path) -> int:
    step = checkpoint.name.removeprefix(_PREFIX)
    return int(step) if step.isdecimal() else -1


def _saved_at(checkpoint: Path) -> tuple[float, int]:
    return (checkpoint / "data.pt").stat().st_mtime, step_of(checkpoint)
