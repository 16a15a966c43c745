"""How LoRA's adapter reaches the rollout: apart from the weights wherever it can, and otherwise merged into them."""

import logging
import os
from copy import deepcopy
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.gpus import precision
from verl_pepo.models.lora import MERGED_FOR_VLLM, is_plain, obstacle_on_vllm, tower_modules
from verl_pepo.settings import Changes

logger = logging.getLogger(__name__)

_MERGE = "actor_rollout_ref.model.lora.merge"


def lora_settings(config: DictConfig, hf_config: Any) -> Changes:
    """Turns a `lora.merge` of null into true or false, and refuses a value under which the rollout would be wrong."""
    workers = config.actor_rollout_ref
    settings, merge = workers.model, workers.model.lora.get("merge", False)
    if not settings.lora_rank or (workers.rollout.name == "transformers" and not merge):
        return {_MERGE: bool(merge)} | _base_from_disk(config)

    model = empty_model(hf_config, settings)
    tied = model.get_input_embeddings().weight is model.get_output_embeddings().weight
    lora = _lora_config(settings)
    modules = add_adapters(model, lora)
    if workers.actor.freeze_vision_tower and not settings.lora_adapter_path:  # the tower's stay at 0, and are not sent
        modules = sorted(set(modules) - tower_modules(model))
    obstacle = obstacle_on_vllm(model, modules, lora)
    if not merge and not obstacle:
        return {_MERGE: False} | _base_from_disk(config)

    if not is_plain(lora) or (tied and any(name.endswith(("lm_head", "embed_tokens")) for name in modules)):
        raise UserError(
            "This adapter changes tied embeddings or is not plain LoRA, so it can be neither merged nor given to "
            f"vLLM. Set actor_rollout_ref.rollout.name=transformers {_MERGE}=false."
        )
    if merge is False:
        raise UserError(f"{obstacle}. Set {_MERGE}=true, or actor_rollout_ref.rollout.name=transformers.")
    if merge is None:
        logger.warning("%s, %s", obstacle, MERGED_FOR_VLLM)
    return {_MERGE: True}


def adapts_output_layer(settings: DictConfig, hf_config: Any) -> bool:
    """Whether LoRA wraps the output layer. PEFT's "all-linear", which is the default, leaves it out."""
    is_usual = settings.target_modules == "all-linear" and not settings.get("target_parameters")
    if not settings.lora_rank or (is_usual and not settings.lora_adapter_path):
        return False
    add_adapters(model := empty_model(hf_config, settings), _lora_config(settings))
    return type(model.get_output_embeddings()) is not torch.nn.Linear


def check_start_is_not_rounded(config: DictConfig) -> None:
    """Refuses to go on in 16 bits from the float32 export of a LoRA run."""
    workers = config.actor_rollout_ref
    mixed = workers.actor.get("fsdp_config", {}).get("mixed_precision") or {}
    if os.path.isdir(path := workers.model.path) and precision(mixed.get("param_dtype", "bf16")).itemsize < 4:
        Model(path).check_survives_16_bits("Start from `verl-pepo export --dtype bfloat16` of that run.")


def empty_model(hf_config: Any, model_settings: DictConfig) -> Any:
    """The model that the actor will build, on the meta device."""
    from transformers import AutoModelForImageTextToText
    from verl.utils.model import update_model_config

    changes = {key: value for key, value in model_settings.override_config.items() if key != "attn_implementation"}
    update_model_config(hf_config := deepcopy(hf_config), OmegaConf.to_container(OmegaConf.create(changes)))
    with torch.device("meta"):
        return AutoModelForImageTextToText.from_config(hf_config, attn_implementation="sdpa")


def lora_of_rank(rank: int, model_settings: DictConfig) -> Any:
    """PEFT's config for an adapter on the modules that the settings name."""
    from peft import LoraConfig

    keys = ["target_modules", "target_parameters", "exclude_modules"]
    targets: Any = OmegaConf.to_container(OmegaConf.masked_copy(model_settings, keys))
    return LoraConfig(r=rank, **targets)


def add_adapters(model: Any, lora: Any) -> list[str]:
    """Adds the adapters of PEFT's config `lora` to an empty model. Returns the names of the modules that got one."""
    from peft import get_peft_model

    try:
        with torch.device("meta"):
            return get_peft_model(model, lora).targeted_module_names
    except ValueError as error:
        raise UserError(f"LoRA cannot use actor_rollout_ref.model.target_modules: {error}") from None


def _base_from_disk(config: DictConfig) -> Changes:
    """Has the rollout read the base model, which by veRL's default the actor would gather and send."""
    workers = config.actor_rollout_ref
    is_sent = workers.model.lora_rank and "dummy" in workers.rollout.load_format
    return {"actor_rollout_ref.rollout.load_format": "auto"} if is_sent else {}


def _lora_config(settings: DictConfig) -> Any:
    """PEFT's config for the run's adapter."""
    from peft import LoraConfig
    from verl.utils.fs import copy_to_local

    if not (path := settings.lora_adapter_path):
        return lora_of_rank(settings.lora_rank, settings)
    try:
        return LoraConfig.from_pretrained(copy_to_local(path))
    except (OSError, ValueError):
        raise UserError(f"There is no adapter in {path}. Correct actor_rollout_ref.model.lora_adapter_path.") from None
