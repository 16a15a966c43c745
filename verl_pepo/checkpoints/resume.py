"""Whether a launch may use a folder that is there already, and the checkpoint in it."""

import logging
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints.migrations import run_origin_in, say_unchecked
from verl_pepo.checkpoints.run_folder import NEW_FOLDER, RECORD, is_whole, latest_checkpoint, read_metrics, read_record
from verl_pepo.checkpoints.run_origin import is_among, run_origin
from verl_pepo.errors import UserError
from verl_pepo.origin import Origin, listed

logger = logging.getLogger(__name__)

_ACTOR = "actor_rollout_ref.actor"
# What a checkpoint brings with it, so that a new value could not take effect.
_RESTORED = (
    *(f"{_ACTOR}.optim.{key}" for key in ("lr", "weight_decay", "betas", "optimizer", "override_optimizer_config*")),
    *(f"{_ACTOR}.freeze_vision_tower", "actor_rollout_ref.model.lora_rank"),
)
_LENGTH = ("trainer.total_training_steps", "trainer.total_epochs")


def check_unused_or_resumable(config: DictConfig) -> Origin:
    """Refuses a folder in which this run would overwrite or mix with another. Returns this run's origin."""
    folder, mode = Path(config.trainer.default_local_dir), config.trainer.resume_mode
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file. {NEW_FOLDER}.")
    if mode not in ("auto", "disable", "resume_path"):
        raise UserError(f"trainer.resume_mode must be auto, disable or resume_path, not {mode!r}.")
    if (mode == "resume_path") != bool(config.trainer.resume_from_path):
        raise UserError("trainer.resume_mode=resume_path and trainer.resume_from_path only work together.")
    checkpoint = latest_checkpoint(folder)
    used = bool(checkpoint or any(read_metrics(folder)))  # step 0 is a validation only
    if mode == "resume_path":
        latest, checkpoint = checkpoint, Path(config.trainer.resume_from_path)
        if latest and checkpoint.resolve() != latest.resolve():
            raise UserError(
                f"{folder} is at {latest.name}, which resuming from {checkpoint} would overwrite. {NEW_FOLDER}, or "
                "drop trainer.resume_mode and trainer.resume_from_path to go on from there."
            )
    elif used and (mode == "disable" or not (checkpoint or (folder / RECORD).exists())):
        raise UserError(f"{folder} holds a run that this one would overwrite. {NEW_FOLDER}, or delete it.")

    settings: Any = OmegaConf.to_container(config)
    origin = run_origin(settings)
    if checkpoint or used:
        _check_same_run(settings, origin, checkpoint.parent if checkpoint else folder, checkpoint)
    if checkpoint:
        _check_loadable(config, checkpoint)
    return origin


def resuming_overrides(checkpoint: Path) -> str:
    """Returns what a user adds to go on from a checkpoint although something has changed."""
    return shlex.join(["trainer.resume_mode=resume_path", f"trainer.resume_from_path={checkpoint}"])


def _check_same_run(config: Mapping[str, Any], origin: Origin, run: Path, checkpoint: Path | None) -> None:
    if not (record := read_record(run)):
        logger.warning("There is no %s, so nothing shows that this is the run that made the checkpoint.", run / RECORD)
        return
    earlier = run_origin_in(record, origin, run / RECORD)
    changes = origin.changes_since(earlier)
    new_length = listed({key: changes.pop(key) for key in _LENGTH if key in changes})
    restored = {key: change for key, change in changes.items() if is_among(key, *_RESTORED)}
    if config["trainer"]["resume_mode"] == "resume_path":
        if restored:
            raise UserError(
                f"A checkpoint cannot change these: {listed(restored)}. Start a new run from its `verl-pepo export`."
            )
        if changes:
            logger.warning("Resuming under other settings: %s.", listed(changes))
    elif changes:
        go_on = f", or go on despite the change by adding {resuming_overrides(checkpoint)}" if checkpoint else ""
        raise UserError(
            f"{run} holds a run with other settings ({listed(changes)}). {NEW_FOLDER}{'' if restored else go_on}."
        )
    if checkpoint:
        say_unchecked(run, earlier, origin)
        if new_length:
            logger.warning("%s, so lambda and the learning rate follow a new schedule from here on.", new_length)
        if other_rows := _validation(config).changes_since(_validation(record["config"])):
            logger.warning("%s, so validation before and after this step may not be comparable.", listed(other_rows))


def _validation(config: Mapping[str, Any]) -> Origin:
    """A run that does not validate has its training files in place of validation's."""
    data = config.get("data", {})
    files = data.get("val_files") or []
    names = [Path(file).name for file in ([files] if isinstance(files, str) else files)]
    validates = files != data.get("train_files")
    return Origin({"data.val_files": ", ".join(names)}, unrecorded=[] if validates else ["data.val_files"])


def _check_loadable(config: DictConfig, checkpoint: Path) -> None:
    if not is_whole(checkpoint):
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
