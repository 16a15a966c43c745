"""Whether a launch may use a folder that is there already, and the checkpoint in it."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints.run_folder import (
    NEW_FOLDER,
    RECORD,
    UNFINISHED,
    latest_checkpoint,
    read_metrics,
    read_record,
)
from verl_pepo.errors import UserError

logger = logging.getLogger(__name__)

_ACTOR = "actor_rollout_ref.actor"
# What a checkpoint brings with it, so that a new value could not take effect.
_RESTORED = (
    *(f"{_ACTOR}.{key}" for key in ("optim.lr", "optim.weight_decay", "optim.betas", "freeze_vision_tower")),
    "actor_rollout_ref.model.lora_rank",
)
# A change in these makes it another run. Paths count by their last parts, so that files can move.
_IDENTITY = (
    *_RESTORED,
    *("algorithm", "seed", "reward.custom_reward_function.name"),
    *("data.train_batch_size", "data.max_response_length", "data.mm_processor_kwargs"),
    *("actor_rollout_ref.rollout.n", "actor_rollout_ref.rollout.temperature"),
    *(f"{_ACTOR}.{key}" for key in ("policy_loss", "loss_agg_mode", "clip_ratio_low", "clip_ratio_high")),
    *(f"{_ACTOR}.{key}" for key in ("use_kl_loss", "kl_loss_coef", "entropy_coeff", "optim.lr_scheduler_type")),
)
_PATHS = {
    "actor_rollout_ref.model.path": 1,
    "data.train_files": 2,
    "reward.custom_reward_function.path": 1,
    "algorithm.method": 1,
    "tools": 1,
}
# Not in an older record, whose run was trained with these values.
_ADDED_LATER = {"algorithm.method": None, "algorithm.reward_part": None, "tools": None}
_LENGTH = ("trainer.total_training_steps", "trainer.total_epochs")


def check_unused_or_resumable(config: DictConfig) -> None:
    """Refuses a folder in which this run would overwrite or mix with another."""
    folder, mode = Path(config.trainer.default_local_dir), config.trainer.resume_mode
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. {NEW_FOLDER}.")
    if mode not in ("auto", "disable", "resume_path"):
        raise UserError(f"trainer.resume_mode must be auto, disable or resume_path, not {mode!r}.")
    if (mode == "resume_path") != bool(config.trainer.resume_from_path):
        raise UserError("trainer.resume_mode=resume_path and trainer.resume_from_path only work together.")
    checkpoint = latest_checkpoint(folder)
    used = bool(checkpoint or read_metrics(folder))

    if mode == "resume_path":
        latest, checkpoint = checkpoint, Path(config.trainer.resume_from_path)
        if latest and checkpoint.resolve() != latest.resolve():
            raise UserError(
                f"{folder} is at {latest.name}, which resuming from {checkpoint} would overwrite. {NEW_FOLDER}, or "
                "drop trainer.resume_mode and trainer.resume_from_path to go on from there."
            )
        if changes := _changes(config, checkpoint.parent, _RESTORED, {}):
            raise UserError(
                f"A checkpoint cannot change these: {changes}. Start a new run from its `verl-pepo export`."
            )
        if changes := _changes(config, checkpoint.parent, _IDENTITY, _PATHS):
            logger.warning("Resuming under other settings: %s.", changes)
    elif used and (mode == "disable" or not (checkpoint or (folder / RECORD).exists())):
        raise UserError(f"{folder} holds a run that this one would overwrite. {NEW_FOLDER}, or delete it.")
    elif used and (changes := _changes(config, folder, _IDENTITY, _PATHS)):
        raise UserError(
            f"{folder} holds a run with other settings ({changes}). {NEW_FOLDER}, or resume under the new settings "
            "with trainer.resume_mode=resume_path and trainer.resume_from_path."
        )
    if checkpoint:
        _check_loadable(config, checkpoint)
        if changes := _changes(config, checkpoint.parent, _LENGTH, {}):
            logger.warning("%s, so lambda and the learning rate follow a new schedule from here on.", changes)


def _check_loadable(config: DictConfig, checkpoint: Path) -> None:
    if (
        not (checkpoint / "actor").is_dir()
        or not (checkpoint / "data.pt").is_file()
        or (checkpoint / UNFINISHED).exists()
    ):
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


def _changes(config: DictConfig, folder: Path, keys: tuple[str, ...], paths: dict[str, int]) -> str:
    """Of the settings under `keys` and `paths`. One that only the run or only this release knows does not count."""
    record = read_record(folder)
    before = _ADDED_LATER | dict(_flat(record["config"])) if record else {}
    now = dict(_flat(OmegaConf.to_container(config)))
    changed = []
    for key, old in before.items():
        new = now.get(key, old)
        if key in paths:
            old, new = (_tails(value, paths[key]) or None for value in (old, new))
        if old != new and any(f"{key}.".startswith(f"{wanted}.") for wanted in (*keys, *paths)):
            changed.append(f"{key} was {old}, now {new}")
    return "; ".join(changed)


def _flat(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        is_section = isinstance(value, dict) and name != "mm_processor_kwargs"  # whose keys are the user's
        yield from _flat(value, f"{prefix}{name}.") if is_section else [(prefix + name, value)]


def _tails(files: str | list[str] | None, parts: int) -> str:
    return ", ".join(
        "/".join(Path(file).parts[-parts:]) for file in ([files] if isinstance(files, str) else files or [])
    )
