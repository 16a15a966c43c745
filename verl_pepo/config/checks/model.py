"""Whether the model can be read and trained under this config."""

import os
from typing import Any

from omegaconf import DictConfig

from verl_pepo.config.checks.megatron import check_megatron_model, check_not_resuming_megatron
from verl_pepo.config.checks.method import check_signals_fit_engine
from verl_pepo.errors import UserError
from verl_pepo.methods.loading import Default, chosen
from verl_pepo.methods.running import Checked
from verl_pepo.models import check_supported, family_of
from verl_pepo.models.chat import check_can_prompt
from verl_pepo.network import could_be_hub_id
from verl_pepo.settings import ulysses_size


def checked_model(config: DictConfig) -> tuple[dict[str, Any], Any]:
    """Checks the model, and returns what `read_model_config` does."""
    fields, hf_config = read_model_config(config)
    family, text = family_of(hf_config), hf_config.get_text_config()
    Checked(Default.read(config.algorithm), f"algorithm.{Default.section}").check_layers(text.num_hidden_layers)
    chosen(config.algorithm).check_layers(text.num_hidden_layers)
    check_signals_fit_engine(config, hf_config)
    _check_sizes(config, text)
    if config.actor_rollout_ref.actor.strategy == "megatron":
        check_megatron_model(config, hf_config)
    else:
        check_not_resuming_megatron(config)
        if not family.is_causal:
            _check_attention_takes_masks(config, family.name)
    return fields, hf_config


def verl_model_config(config: DictConfig) -> Any:
    """veRL's `HFModelConfig`, which holds the tokenizer and the processor that the workers will load."""
    from hydra.errors import InstantiationException
    from verl.utils.config import omega_conf_to_dataclass

    section = config.actor_rollout_ref.model
    path = section.tokenizer_path or section.path
    try:
        model = omega_conf_to_dataclass(section)
    except InstantiationException as error:
        if not isinstance(error.__cause__, OSError | ValueError):
            raise
        reason = " ".join(str(error.__cause__).split())
        raise UserError(f"Cannot load the tokenizer and config of {path}. Check its files. ({reason})") from None
    if model.processor is None:
        raise UserError(f"{path} has no processor that loads. Copy preprocessor_config.json into it.")
    check_can_prompt(model.processor, config.data.apply_chat_template_kwargs, path)
    return model


def _check_attention_takes_masks(config: DictConfig, name: str) -> None:
    workers = config.actor_rollout_ref
    cause = f"{name}'s image tokens attend both ways, and FlashAttention would silently make them causal."
    if max(ulysses_size(workers.actor), ulysses_size(workers.ref)) > 1:
        raise UserError(f"{cause} Ulysses needs it, so set ulysses_sequence_parallel_size=1.")
    if "flash" in workers.model.override_config.get("attn_implementation", "flash"):
        raise UserError(
            f"{cause} Set actor_rollout_ref.model.override_config.attn_implementation=sdpa and "
            "actor_rollout_ref.model.use_remove_padding=False."
        )


def _check_sizes(config: DictConfig, text: Any) -> None:
    ranks, shared = ulysses_size(config.actor_rollout_ref.actor), text.num_key_value_heads
    if text.num_attention_heads % ranks or (shared % ranks and ranks % shared):
        raise UserError(
            f"ulysses_sequence_parallel_size={ranks} must divide the model's {text.num_attention_heads} heads, and "
            f"divide or be a multiple of its {shared} key-value heads."
        )
    rollout = config.actor_rollout_ref.rollout
    if text.num_attention_heads % rollout.tensor_model_parallel_size:
        raise UserError(f"rollout.tensor_model_parallel_size must divide the model's {text.num_attention_heads} heads.")
    if (rollout.max_model_len or 0) > text.max_position_embeddings:
        raise UserError(
            f"Prompt and response may take {rollout.max_model_len} tokens, and the model holds "
            f"{text.max_position_embeddings}. Lower data.max_prompt_length or data.max_response_length."
        )


def read_model_config(config: DictConfig) -> tuple[dict[str, Any], Any]:
    """Returns the fields of the model's config.json, and Transformers' config for them."""
    from transformers import AutoConfig, PreTrainedConfig

    path = config.actor_rollout_ref.model.hf_config_path or config.actor_rollout_ref.model.path
    if path.startswith("hdfs://"):
        from verl.utils.fs import copy_to_local

        path = copy_to_local(path)
    remedy = "Set actor_rollout_ref.model.path to a Hugging Face checkpoint's folder or hub id."
    if not os.path.isfile(os.path.join(path, "config.json")) and not could_be_hub_id(path):
        raise UserError(f"There is no config.json in {path}. {remedy}")
    try:
        # As plain JSON first: a type that Transformers lacks, or that needs remote code, is refused by its name too.
        fields, _ = PreTrainedConfig.get_config_dict(path)
    except (OSError, ValueError) as error:
        raise UserError(f"Cannot read the config of {path}: {str(error).splitlines()[0]} {remedy}") from None
    check_supported(fields, path)
    return fields, AutoConfig.from_pretrained(path, trust_remote_code=False)
