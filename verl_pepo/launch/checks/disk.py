"""Whether the disk has room for the checkpoints that a run will write, and which command would fit."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from omegaconf import DictConfig

from verl_pepo.checkpoints import run_folder
from verl_pepo.errors import UserError
from verl_pepo.gpus import precision
from verl_pepo.launch.config import command
from verl_pepo.launch.shape import Shape
from verl_pepo.settings import trainer_options

_KEEP = "trainer.max_actor_ckpt_to_keep"


class Parameters(NamedTuple):
    weights: int
    tower: int
    adapters: int  # outside the tower, for each unit of LoRA's rank

    @classmethod
    def of(cls, shape: Shape) -> "Parameters":
        return cls(shape.weights, shape.tower, shape.adapters - shape.tower_adapters)


def checkpoint_bytes(config: DictConfig, parameters: Parameters) -> float:
    model, actor = config.actor_rollout_ref.model, config.actor_rollout_ref.actor
    trained = parameters.weights - (parameters.tower if actor.freeze_vision_tower else 0)
    if actor.strategy == "megatron":  # bfloat16, and in the optimizer a float32 copy with AdamW's two moments
        return 2 * parameters.weights + 12 * trained
    width = precision(actor.fsdp_config.model_dtype or "fp32").itemsize
    weights, moments = width * parameters.weights, 2 * width * trained
    if model.lora_rank:  # the adapters and their moments are in float32
        adapters = 4 * model.lora_rank * parameters.adapters
        weights, moments = adapters + (0 if actor.checkpoint.get("save_lora_only") else weights), 2 * adapters
    sizes = {"model": weights, "optimizer": moments, "hf_model": width * parameters.weights}
    return sum(sizes.get(part, 0) for part in actor.checkpoint.save_contents)


def free_bytes(folder: Path) -> int:
    """Returns the free space on the disk that holds the folder, or will."""
    return shutil.disk_usage(next(filter(Path.exists, [folder, *folder.absolute().parents]))).free


def check_disk(config: DictConfig, overrides: Sequence[str], shape: Shape, rows: int | None) -> None:
    """`rows` counts the training rows, if that is known. It deletes nothing, and changes no setting."""
    trainer = config.trainer
    if not trainer_options(config).check_disk or trainer.save_freq <= 0 or trainer.val_only:
        return
    folder = Path(trainer.default_local_dir)
    size, free = checkpoint_bytes(config, Parameters.of(shape)), free_bytes(folder)
    saves, held = _saves_left(config, rows), len(list(folder.glob("global_step_*/actor")))

    def growth(keep: int | None) -> int:
        """Counts the most checkpoints beyond those that are there. An old one goes when the new one is whole."""
        return min(saves, max(keep + 1 - held, 1)) if keep else saves

    keep = 1 if trainer.get("remove_previous_ckpt_in_save") else trainer.max_actor_ckpt_to_keep
    if growth(keep) * size <= free:
        return
    if fewer := next((n for n in range(saves + held, 0, -1) if growth(n) * size <= free), None):
        remedy = f"This keeps the latest {fewer} and deletes older ones: {command(overrides, [f'{_KEEP}={fewer}'])}"
    elif size <= free:
        remedy = f"This saves only at the end, or when stopped: {command(overrides, ['trainer.save_freq=1000000'])}"
    else:
        remedy = "Make room, or set trainer.default_local_dir to a folder on a larger disk."
    raise UserError(
        f"The run will write {growth(keep)} checkpoint(s) of {size_text(size)} to {folder}, whose disk has "
        f"{size_text(free)} free. trainer.check_disk=false starts it anyway. {remedy}"
    )


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _saves_left(config: DictConfig, rows: int | None) -> int:
    """A run saves every `save_freq` steps and after the last. Of a run whose length is unknown, one save is sure."""
    trainer = config.trainer
    if not trainer.total_training_steps and rows is None:
        return 1
    steps = trainer.total_training_steps or (rows or 0) // config.data.train_batch_size * trainer.total_epochs
    start = trainer.resume_from_path or run_folder.latest_checkpoint(Path(trainer.default_local_dir))
    done = run_folder.step_of(Path(start)) if start else 0
    return math.ceil(steps / trainer.save_freq) - max(done, 0) // trainer.save_freq if done < steps else 0
