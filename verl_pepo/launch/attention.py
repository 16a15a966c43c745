"""The actor's attention where flash-attn, which must be compiled, is not installed."""

import logging
from collections.abc import Sequence
from importlib import import_module

from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.launch.data_settings import left_open
from verl_pepo.settings import Changes, ulysses_size
from verl_pepo.versions import installed_version

logger = logging.getLogger(__name__)

ADD_FLASH_ATTN = "`pip install --no-build-isolation flash-attn==2.8.3` compiles it, given CUDA 13's nvcc."
WITHOUT_FLASH_ATTN = "PyTorch's attention, which spends time on padding or, with shared prompts, on a call per sequence"
_OVERRIDES = "actor_rollout_ref.model.override_config"
_ATTENTION = f"{_OVERRIDES}.attn_implementation"
_PACKING = "actor_rollout_ref.model.use_remove_padding"
_ACTOR_PACKING = "actor_rollout_ref.actor.use_remove_padding"


def has_flash_attn() -> bool:
    """veRL imports an installed flash-attn whatever the config says, so a broken one is an error."""
    if not installed_version("flash-attn"):
        return False
    try:
        import_module("flash_attn")
    except Exception as error:  # a compiled extension can fail in any way
        raise UserError(
            f"flash-attn is installed but does not load ({error}); it may have been built for another torch. Run "
            "`pip uninstall flash-attn` to train without it."
        ) from None
    return True


def attention_settings(config: DictConfig, overrides: Sequence[str], local: bool = True) -> Changes:
    """Replaces the defaults that need flash-attn. What the user has asked for by name is never replaced.

    Packing goes too: veRL's packed attention for Qwen2-VL and Qwen2.5-VL calls flash-attn, whichever one is named.
    """
    workers = config.actor_rollout_ref
    attention = workers.model.override_config.get("attn_implementation", "flash_attention_2")
    is_flash, packs = attention == "flash_attention_2", workers.model.use_remove_padding
    on_fsdp = config.trainer.device == "cuda" and workers.actor.strategy != "megatron"
    if not on_fsdp or not (is_flash or packs) or has_flash_attn():
        return {}
    asked = {
        f"{_ATTENTION}={attention}": is_flash and not left_open(overrides, _ATTENTION, _OVERRIDES),
        f"{_PACKING}=True": packs and not left_open(overrides, _PACKING),
        "Ulysses": max(ulysses_size(workers.actor), ulysses_size(workers.ref)) > 1,
    }
    if setting := next((name for name, is_asked in asked.items() if is_asked), None):
        if not local:  # a cluster's nodes may have what this machine lacks
            return {}
        raise UserError(f"{setting} needs flash-attn, which is not installed. Drop the setting. {ADD_FLASH_ATTN}")
    logger.warning("flash-attn is not installed, so the actor uses %s. %s", WITHOUT_FLASH_ATTN, ADD_FLASH_ATTN)
    return {_ATTENTION: "sdpa" if is_flash else attention, _PACKING: False, _ACTOR_PACKING: False}
