"""What takes the place of flash-attn, vLLM and torch.compile on a machine that lacks them.

Only defaults give way, each with one warning. What the user has asked for by name is an error instead.
"""

import logging
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from omegaconf import DictConfig, OmegaConf

from verl_pepo.errors import UserError
from verl_pepo.gpus import ADD_COMPILER, INSTALL_GPU, WITHOUT_VLLM, missing_for_triton
from verl_pepo.launch.config import override_key
from verl_pepo.launch.data_settings import left_open
from verl_pepo.settings import Changes, ulysses_size
from verl_pepo.versions import installed_version

logger = logging.getLogger(__name__)

ADD_FLASH_ATTN = "`pip install --no-build-isolation flash-attn==2.8.3` compiles it, given CUDA 13's nvcc."
WITHOUT_FLASH_ATTN = "PyTorch's attention, which spends time on padding wherever prompts are not shared"
_OVERRIDES = "actor_rollout_ref.model.override_config"
_ATTENTION = f"{_OVERRIDES}.attn_implementation"
_PACKING = "actor_rollout_ref.model.use_remove_padding"
_ACTOR_PACKING = "actor_rollout_ref.actor.use_remove_padding"
_ROLLOUT = "actor_rollout_ref.rollout"
_VLLM_SIZES = ("tensor_model_parallel_size", "data_parallel_size", "pipeline_model_parallel_size")
_COMPILES = tuple(f"actor_rollout_ref.{role}.fsdp_config.use_torch_compile" for role in ("actor", "ref"))


def substitutes(config: DictConfig, overrides: Sequence[str], local: bool = True) -> Changes:
    """A cluster's nodes may have what this machine lacks, so unless `local`, a setting asked for by name passes."""
    compiler = _without_compiler(config, overrides) if local else {}
    return _without_flash_attn(config, overrides, local) | _without_vllm(config, overrides, local) | compiler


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


def _without_flash_attn(config: DictConfig, overrides: Sequence[str], local: bool) -> Changes:
    """Packing goes too: veRL's packed attention for Qwen2-VL and Qwen2.5-VL calls flash-attn, whichever is named."""
    workers = config.actor_rollout_ref
    attention = workers.model.override_config.get("attn_implementation", "flash_attention_2")
    is_flash, packs = attention == "flash_attention_2", workers.model.use_remove_padding
    if workers.actor.strategy == "megatron" or not (is_flash or packs) or has_flash_attn():
        return {}
    asked = {
        f"{_ATTENTION}={attention}": is_flash and not left_open(overrides, _ATTENTION, _OVERRIDES),
        f"{_PACKING}=True": packs and not left_open(overrides, _PACKING),
        "Ulysses": max(ulysses_size(workers.actor), ulysses_size(workers.ref)) > 1,
    }
    if setting := next((name for name, is_asked in asked.items() if is_asked), None):
        if not local or config.trainer.device == "cpu":  # where a library of the user's own may stand in for it
            return {}
        raise UserError(f"{setting} needs flash-attn, which is not installed. Drop the setting. {ADD_FLASH_ATTN}")
    logger.warning("flash-attn is not installed, so the actor uses %s. %s", WITHOUT_FLASH_ATTN, ADD_FLASH_ATTN)
    return {_ATTENTION: "sdpa" if is_flash else attention, _PACKING: False, _ACTOR_PACKING: False}


def _without_vllm(config: DictConfig, overrides: Sequence[str], local: bool) -> Changes:
    rollout = config.actor_rollout_ref.rollout
    if rollout.name != "vllm" or find_spec("vllm") or not left_open(overrides, f"{_ROLLOUT}.name"):
        return {}
    asked = [
        *(key for key in map(override_key, overrides) if key.startswith(f"{_ROLLOUT}.engine_kwargs")),
        *(f"{_ROLLOUT}.{key}={rollout[key]}" for key in _VLLM_SIZES if rollout[key] != 1),
    ]
    if rollout.quantization:
        asked.append(f"{_ROLLOUT}.quantization")
    if asked and local:
        raise UserError(f"{asked[0]} needs vLLM, which is not installed. Drop the setting. Or: {INSTALL_GPU}")
    if asked:
        return {}
    logger.warning("vLLM is not installed, so the rollout uses %s. %s", WITHOUT_VLLM, INSTALL_GPU)
    return {f"{_ROLLOUT}.name": "transformers"}


def _without_compiler(config: DictConfig, overrides: Sequence[str]) -> Changes:
    keys = [key for key in _COMPILES if OmegaConf.select(config, key)]
    if config.trainer.device != "cuda" or not keys or not (missing := missing_for_triton()):
        return {}
    if not left_open(overrides, *keys):
        raise UserError(f"use_torch_compile needs {missing}, which this machine lacks. {ADD_COMPILER}")
    logger.warning("This machine lacks %s, so the entropy is not compiled and takes longer. %s", missing, ADD_COMPILER)
    return dict.fromkeys(keys, False)
