"""A run's output folder: what we record in it, and when an existing one may be used again."""

import fcntl
import itertools
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.errors import UserError
from verl_pepo.trainer import checkpoints
from verl_pepo.versions import installed_version

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
METRICS = "metrics.jsonl"
RECORD = "run.json"
_PACKAGES = ("verl-pepo", "verl", "torch", "transformers", "ray", "vllm")
_NEW_FOLDER = "Set trainer.default_local_dir to a new folder"
# A change in these makes it another run. Paths count by their last parts, so that files can move.
_IDENTITY = ("algorithm", "seed", "data.train_batch_size", "actor_rollout_ref.rollout.n")
_PATHS = {"actor_rollout_ref.model.path": 1, "data.train_files": 2}
_LENGTH = ("trainer.total_training_steps", "trainer.total_epochs")


def check_unused_or_resumable(config: DictConfig) -> None:
    """Refuses a folder in which this run would overwrite or mix with another."""
    folder, mode = Path(config.trainer.default_local_dir), config.trainer.resume_mode
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. {_NEW_FOLDER}.")
    if mode not in ("auto", "disable", "resume_path"):
        raise UserError(f"trainer.resume_mode must be auto, disable or resume_path, not {mode!r}.")
    if (mode == "resume_path") != bool(config.trainer.resume_from_path):
        raise UserError("trainer.resume_mode=resume_path and trainer.resume_from_path only work together.")
    checkpoint = Path(config.trainer.resume_from_path) if mode == "resume_path" else checkpoints.latest(folder)
    used = bool(checkpoints.latest(folder) or read_metrics(folder))

    if mode == "resume_path" and checkpoint:
        if used and checkpoint.parent.resolve() != folder.resolve():
            raise UserError(f"{folder} holds another run than {checkpoint.parent}. {_NEW_FOLDER}.")
        if changes := _changes(config, checkpoint.parent, _IDENTITY, _PATHS):
            logger.warning("Resuming under other settings: %s.", changes)
    elif used and (mode == "disable" or not (checkpoint or (folder / RECORD).exists())):
        raise UserError(f"{folder} holds a run that this one would overwrite. {_NEW_FOLDER}, or delete it.")
    elif used and (changes := _changes(config, folder, _IDENTITY, _PATHS)):
        raise UserError(
            f"{folder} holds a run with other settings ({changes}). {_NEW_FOLDER}, or resume under the new settings "
            "with trainer.resume_mode=resume_path and trainer.resume_from_path."
        )
    if checkpoint:
        _check_loadable(config, checkpoint)
        if changes := _changes(config, checkpoint.parent, _LENGTH, {}):
            logger.warning("%s, so lambda and the learning rate follow a new schedule from here on.", changes)


@contextmanager
def claimed(config: DictConfig) -> Iterator[None]:
    """Holds the folder against a second launch, mends what a kill left in it, and records this one."""
    folder = Path(config.trainer.default_local_dir)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / ".lock").open("w")
    except OSError as error:
        raise UserError(f"Cannot write to {folder}: {error.strerror}. Change trainer.default_local_dir.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"Another run is writing to {folder} right now. {_NEW_FOLDER}.") from None
        except OSError as error:
            logger.warning("Cannot lock %s (%s), so nothing keeps a second run out of it.", folder, error.strerror)
        checkpoints.repair_marker(folder)
        _mend_metrics(folder)
        record(config)
        yield


def record(config: DictConfig) -> None:
    """Writes the resolved config and the versions. Those of the folder's earlier launches are kept."""
    folder = Path(config.trainer.default_local_dir)
    previous = _read_record(folder)
    content = {
        "format_version": FORMAT_VERSION,
        "versions": {name: installed_version(name) for name in _PACKAGES},
        "config": OmegaConf.to_container(config),
        "earlier": [*previous.pop("earlier", []), previous] if previous else [],
    }
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{RECORD}"
    draft.write_text(json.dumps(content, indent=2) + "\n")
    draft.replace(folder / RECORD)


def read_metrics(folder: Path) -> dict[int, dict[str, Any]]:
    """Each step's metrics, also while the run is writing. A step repeated after a resume takes its later values."""
    steps: dict[int, dict[str, Any]] = {}
    if (folder / METRICS).exists():
        for number, line in enumerate((folder / METRICS).read_bytes().split(b"\n")[:-1], 1):
            try:
                entry = json.loads(line)
                steps.setdefault(entry["step"], {}).update(entry["data"])
            except (ValueError, KeyError, TypeError):
                raise UserError(f"Line {number} of {folder / METRICS} is not a step's metrics. Remove it.") from None
    return steps


def _mend_metrics(folder: Path) -> None:
    path = folder / METRICS
    if not path.exists():
        return
    if checkpoints.latest(folder):
        with path.open("r+b") as file:
            file.truncate(file.read().rfind(b"\n") + 1)  # a line that a kill cut short
    elif path.stat().st_size:
        kept = next(name for number in itertools.count(1) if not (name := folder / f"{METRICS}.{number}").exists())
        path.rename(kept)
        logger.warning("The run in %s has no checkpoint, so it starts again. Its metrics are in %s.", folder, kept.name)


def _check_loadable(config: DictConfig, checkpoint: Path) -> None:
    if not (checkpoint / "actor").is_dir() or not (checkpoint / "data.pt").is_file():
        raise UserError(
            f"{checkpoint} is not a whole checkpoint. Name a global_step_N folder that has actor/ and data.pt, with "
            "trainer.resume_mode=resume_path and trainer.resume_from_path."
        )
    shards = list(checkpoint.glob("actor/model_world_size_*_rank_*.pt"))
    ranks = config.trainer.n_gpus_per_node * config.trainer.nnodes
    if shards and not any(f"_size_{ranks}_" in shard.name for shard in shards):
        raise UserError(
            f"{checkpoint} was saved by {len(shards)} rank(s), and this run has {ranks}. Use as many, or start a new "
            "run from its `verl-pepo export`."
        )


def _read_record(folder: Path) -> dict[str, Any]:
    if not (folder / RECORD).exists():
        return {}
    try:
        content = json.loads((folder / RECORD).read_bytes())
        found, _ = content["format_version"], content["config"]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{folder / RECORD} is not a run's record. Restore it, or remove it.") from None
    if found != FORMAT_VERSION:
        raise UserError(f"{folder} has format version {found}, and this release reads {FORMAT_VERSION}. Upgrade it.")
    return content


def _changes(config: DictConfig, folder: Path, keys: tuple[str, ...], paths: dict[str, int]) -> str:
    """Of the settings under `keys` and `paths`. One that only the run or only this release knows does not count."""
    before = dict(_flat(_read_record(folder).get("config", {})))
    now = dict(_flat(OmegaConf.to_container(config)))
    changed = []
    for key, old in before.items():
        new = now.get(key, old)
        if key in paths:
            old, new = (_tails(value, paths[key]) for value in (old, new))
        if old != new and any(f"{key}.".startswith(f"{wanted}.") for wanted in (*keys, *paths)):
            changed.append(f"{key} was {old}, now {new}")
    return "; ".join(changed)


def _flat(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        yield from _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _tails(files: str | list[str], parts: int) -> str:
    return ", ".join("/".join(Path(file).parts[-parts:]) for file in ([files] if isinstance(files, str) else files))
