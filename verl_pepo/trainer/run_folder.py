"""A run's output folder: what we record in it, and when an existing one may be used again."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.errors import UserError

FORMAT_VERSION = 1
METRICS = "metrics.jsonl"
RECORD = "run.json"
_LATEST_CHECKPOINT = "latest_checkpointed_iteration.txt"
_PACKAGES = ("verl", "torch", "transformers", "ray")


def check_unused_or_resumable(config: DictConfig) -> None:
    """Refuses a folder in which this run would overwrite or mix with another."""
    folder = Path(config.trainer.default_local_dir)
    remedy = "Set trainer.default_local_dir to a new folder"
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. {remedy}.")
    mode = config.trainer.resume_mode
    if mode not in ("auto", "disable", "resume_path"):
        raise UserError(f"trainer.resume_mode must be auto, disable or resume_path, not {mode!r}.")
    if mode == "resume_path":
        return
    if mode == "auto" and (folder / _LATEST_CHECKPOINT).exists():
        if changes := _changed_algorithm(config, folder):
            raise UserError(
                f"{folder} holds a run with other settings ({changes}). {remedy}, or resume under the new settings "
                "with trainer.resume_mode=resume_path and trainer.resume_from_path."
            )
    elif (folder / _LATEST_CHECKPOINT).exists() or read_metrics(folder):
        raise UserError(f"{folder} holds a run that this one would overwrite. {remedy}, or delete it.")


def record(config: DictConfig) -> None:
    """Writes the resolved config and the versions. A resumed run keeps the record of its start."""
    folder = Path(config.trainer.default_local_dir)
    if (folder / RECORD).exists() and (folder / _LATEST_CHECKPOINT).exists():
        return
    content = {
        "format_version": FORMAT_VERSION,
        "versions": {name: version(name) for name in _PACKAGES},
        "config": OmegaConf.to_container(config),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / RECORD).write_text(json.dumps(content, indent=2) + "\n")
    except OSError as error:
        raise UserError(f"Cannot write to {folder}: {error.strerror}. Change trainer.default_local_dir.") from None


def read_metrics(folder: Path) -> dict[int, dict[str, Any]]:
    """Each step's metrics, also while the run is writing. A step repeated after a resume takes its later values."""
    steps: dict[int, dict[str, Any]] = {}
    if (folder / METRICS).exists():
        for line in (folder / METRICS).read_bytes().split(b"\n")[:-1]:
            entry = json.loads(line)
            steps.setdefault(entry["step"], {}).update(entry["data"])
    return steps


def _changed_algorithm(config: DictConfig, folder: Path) -> str:
    if not (folder / RECORD).exists():
        return ""
    before = json.loads((folder / RECORD).read_text())["config"]["algorithm"]
    pairs = {"algorithm.adv_estimator": (before["adv_estimator"], config.algorithm.adv_estimator)}
    for name, value in before["pepo"].items():
        pairs[f"algorithm.pepo.{name}"] = (value, config.algorithm.pepo.get(name))
    return "; ".join(f"{key} was {old}, now {new}" for key, (old, new) in pairs.items() if old != new)
