"""The settings that follow from the data, where the user has left them open."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.launch.checks.batches import check_batches
from verl_pepo.launch.config import load_config, override_key
from verl_pepo.settings import Changes

logger = logging.getLogger(__name__)


def left_open(overrides: Sequence[str], *keys: str) -> bool:
    """Whether the user has set none of `keys`."""
    return not set(map(override_key, overrides)) & set(keys)


def is_custom(overrides: Sequence[str]) -> bool:
    return [override for override in overrides if override_key(override) == "task"][-1:] == ["task=custom"]


def batch_overrides(config: DictConfig, overrides: Sequence[str]) -> list[str]:
    """Lowers the batch of a smaller set to the largest that divides among the ranks."""
    count = rows(config) or 0
    if not left_open(overrides, "data.train_batch_size") or not 0 < count < config.data.train_batch_size:
        return []
    for size in range(count, 0, -1):
        more = [f"data.train_batch_size={size}"]
        with suppress(UserError):
            check_batches(load_config([*overrides, *more]))
            logger.warning("There are only %d training row(s), so data.train_batch_size is %d.", count, size)
            return more
    return []


def validation_settings(config: DictConfig, overrides: Sequence[str]) -> Changes:
    """Switches validation off for a folder that has no rows for it."""
    if config.data.val_files or not left_open(overrides, "data.val_files"):
        return {}
    trainer = config.trainer
    missing = f"{config.data.dir} has neither val.parquet nor test.parquet, so there is nothing to validate on"
    remedy = "Add rows with `verl-pepo prepare custom --split val`"
    for key, asks in (
        ("trainer.test_freq", trainer.test_freq > 0),
        ("trainer.val_before_train", trainer.val_before_train),
        ("trainer.val_only", trainer.val_only),
    ):
        if asks and not left_open(overrides, key):
            raise UserError(f"{missing}. {remedy}, or drop {key}.")
    if rows(config) and (trainer.test_freq > 0 or trainer.val_before_train):
        logger.warning("%s. %s.", missing, remedy)
    return {"trainer.test_freq": -1, "trainer.val_before_train": False}


def warn_of_test_rows(config: DictConfig, overrides: Sequence[str]) -> None:
    """Says so when a default validates on a test split, since whatever is chosen by it has seen the test."""
    file = config.data.val_files
    if left_open(overrides, "data.val_files") and isinstance(file, str) and Path(file).name != "val.parquet":
        logger.warning(
            "%s has no val.parquet, so the run validates on the test split %s. Choose no checkpoint or setting by it "
            "if you report on that split. `verl-pepo prepare custom --split val` adds rows for validation.",
            *(config.data.dir, file),
        )


def rows(config: DictConfig) -> int | None:
    """The number of training rows. None unless all files are Parquet that can be read; later checks say why not."""
    files, limit = config.data.train_files, config.data.train_max_samples
    with suppress(OSError, TypeError, pa.ArrowException):
        listed = [files] if isinstance(files, str) else files
        count = sum(pq.read_metadata(os.path.expanduser(file)).num_rows for file in listed)
        return min(count, limit) if limit > 0 else count
    return None
