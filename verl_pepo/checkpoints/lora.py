"""A LoRA checkpoint's adapter: added into its base weights, or saved beside them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import init_empty_weights
from peft import LoraConfig, get_peft_model, get_peft_model_state_dict
from peft.utils import SAFETENSORS_WEIGHTS_NAME
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor, nn
from transformers import AutoModelForImageTextToText

from verl_pepo.checkpoints.inputs import WEIGHTS, model_inputs
from verl_pepo.checkpoints.model import Model
from verl_pepo.checkpoints.run_origin import MODEL_PATH, model_input
from verl_pepo.errors import UserError
from verl_pepo.models.lora import module_of, rounded_without_bias


def adapted_model(state: dict[str, Tensor], config: Any, meta: Mapping[str, Any], run: Model) -> Any:
    """Returns PEFT's model with this state, in float32. Unties `config`'s embeddings if the adapter changes one."""
    lora = _lora_config(state, meta, run)
    adapter_only = all(".lora_" in name for name in state)
    if adapter_only:
        base = _base_model(run, config)
    else:
        with init_empty_weights():
            base = AutoModelForImageTextToText.from_config(config, dtype=torch.float32)
    if any(".lora_" in name and ("lm_head" in name or "embed_tokens" in name) for name in state):
        base.lm_head.weight = nn.Parameter(base.lm_head.weight.clone())
        for tied in (config, base.config):
            tied.tie_word_embeddings = tied.get_text_config().tie_word_embeddings = False

    model = get_peft_model(base, lora)
    state = {name: value.to(torch.float32, copy=True) for name, value in state.items()}
    missing, unexpected = model.load_state_dict(state, strict=False, assign=True)
    if misfits := [*unexpected, *(name for name in missing if not adapter_only or ".lora_" in name)]:
        raise UserError(
            f"The adapter in {run.path} is of a kind that `export` cannot add to the weights (see {misfits[0]}). "
            "Run `python -m verl.model_merger`, which writes it beside them."
        )
    base.tie_weights()  # loading gave each name a tensor of its own
    return model


def changed_modules(model: Any) -> list[str]:
    """Names the modules whose adapter does something. One factor starts at 0, and stays so in a frozen tower."""
    factors = {name: weight for name, weight in model.named_parameters() if ".lora_" in name}
    idle = {module_of(name) for name, weight in factors.items() if not weight.any()}
    return sorted(set(map(module_of, factors)) - idle)


def merged_state(model: Any, dtype: torch.dtype) -> dict[str, Tensor]:
    """Returns a plain model's state. The weights that the adapter changes are in `dtype`, rounded without bias."""
    changed = [f"{module}.weight" for module in changed_modules(model)]
    state = model.merge_and_unload().state_dict()
    return state | {name: rounded_without_bias(state[name], dtype, name) for name in changed}


def save_adapter(model: Any, folder: Path) -> None:
    """Writes the adapter of the changed modules, as PEFT and vLLM read it."""
    changed = changed_modules(model)
    idle = set(model.targeted_module_names) - set(changed)
    weights = get_peft_model_state_dict(model, save_embedding_layers=False)
    replace(model.peft_config["default"], target_modules=changed).save_pretrained(str(folder))
    kept = {name: value.contiguous() for name, value in weights.items() if module_of(name) not in idle}
    save_file(kept, folder / SAFETENSORS_WEIGHTS_NAME)


def _lora_config(state: Mapping[str, Tensor], meta: Mapping[str, Any], run: Model) -> LoraConfig:
    # veRL records only the rank and alpha, and an adapter that the run started from may scale in other ways.
    if start := run.run_setting("actor_rollout_ref.model.lora_adapter_path"):
        try:
            return replace(LoraConfig.from_pretrained(start), base_model_name_or_path=None)
        except (OSError, ValueError):
            raise UserError(f"The run began from the adapter {start}, whose config is gone. Put it back.") from None
    if not (meta.get("r") and meta.get("lora_alpha")):
        raise UserError(f"{run.path}/lora_train_meta.json, which gives the adapter's scale, is missing. Copy it too.")
    modules = {module_of(name) for name in state if ".lora_" in name}
    return LoraConfig(r=meta["r"], lora_alpha=meta["lora_alpha"], target_modules=sorted(modules))


def _base_model(run: Model, config: Any) -> Any:
    if not (path := run.run_setting(MODEL_PATH)):
        raise UserError(f"{run.path} holds only an adapter. Keep it in its run, whose run.json names the base model.")
    try:
        base = AutoModelForImageTextToText.from_pretrained(path, config=config, dtype=torch.float32)
    except (OSError, ValueError, SafetensorError):
        raise UserError(f"{run.path} holds only an adapter, and its base model {path} is gone. Put it back.") from None
    trained_on = run.run_inputs().get(model_input(MODEL_PATH, WEIGHTS))
    if trained_on and not model_inputs(Model(path))[WEIGHTS].matches(trained_on):
        raise UserError(
            f"{run.path} holds only an adapter, and the weights of its base model {path} have changed since the run. "
            "Put the earlier ones back."
        )
    return base
