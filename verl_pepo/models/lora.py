"""LoRA's update is far smaller than the spacing of 16-bit weights, so adding it in and rounding loses most of it.

Whatever samples in 16 bits therefore keeps the adapter apart, as the actor does. Where it cannot, the sum is rounded
without bias.
"""

import zlib
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from verl_pepo.models import family_of

VLLM_RANKS = (8, 16, 32, 64, 128, 256, 320, 512)  # the values that its `max_lora_rank` takes
MERGED_FOR_VLLM = "so it gets merged weights, rounded without bias. That adds a little noise."


def module_of(weight_name: str) -> str:
    """The name, in the plain model, of the module to which one of PEFT's adapter weights belongs."""
    return weight_name.removeprefix("base_model.model.").partition(".lora_")[0]


def tower_modules(model: Any) -> set[str]:
    """The names of the modules in the vision tower."""
    parts = [part for part in family_of(model.config).vision_tower(model) if isinstance(part, nn.Module)]
    inside = {module for part in parts for module in part.modules()}
    return {name for name, module in model.named_modules() if module in inside}


def tower_weights(model: Any) -> dict[str, nn.Parameter]:
    """The vision tower's parameters, by their names in the model."""
    parts = family_of(model.config).vision_tower(model)
    inside = {weight for part in parts for weight in ([part] if isinstance(part, Tensor) else part.parameters())}
    return {name: weight for name, weight in model.named_parameters() if weight in inside}


def is_plain(lora: Any) -> bool:
    """Whether the adapter of this `LoraConfig` consists of nothing but pairs of low-rank factors on modules."""
    return not (lora.use_dora or lora.modules_to_save or lora.target_parameters or lora.lora_bias)


def obstacle_on_vllm(model: Any, modules: Collection[str], lora: Any) -> str | None:
    """Why vLLM cannot apply an adapter on these modules of `model`, if it cannot. It would skip some silently."""
    family = family_of(model.config)
    if not family.vllm_takes_adapters:
        return f"vLLM has no LoRA for {family.name}"
    if not is_plain(lora) or lora.rank_pattern or lora.alpha_pattern or lora.r > VLLM_RANKS[-1]:
        return f"vLLM takes only plain LoRA of one scale and one rank, up to {VLLM_RANKS[-1]}"
    in_layers = set(family.decoder(model).layers.modules())
    outside = [name for name in modules if model.get_submodule(name) not in in_layers]
    return f"vLLM would not apply the adapter on {min(outside)}" if outside else None


def load_adapter(model: nn.Module, config: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
    """Gives a plain model an adapter in the model's own dtype, or new values for the one that it has.

    `config` holds the fields of PEFT's `LoraConfig`, and `weights` has the names of a saved adapter.
    """
    from peft import LoraConfig, inject_adapter_in_model, set_peft_model_state_dict

    if not hasattr(model, "peft_config"):
        modules = sorted({module_of(name) for name in weights if ".lora_" in name})
        fields = {**config, "target_modules": modules, "exclude_modules": None, "init_lora_weights": True}
        inject_adapter_in_model(LoraConfig(**fields), model).eval()
    state = {name.removeprefix("base_model.model."): value for name, value in weights.items()}
    if unused := set_peft_model_state_dict(model, state).unexpected_keys:
        raise RuntimeError(f"The model has no place for the adapter's {min(unused)}.")


def rounded_without_bias(exact: Tensor, dtype: torch.dtype, name: str) -> Tensor:
    """Each value goes to one of its two neighbours in `dtype`, with the odds that make the expected result exact.

    The weight's `name` seeds the draws, so the same weights always give the same result.
    """
    nearest = exact.to(dtype)
    if dtype.itemsize >= exact.dtype.itemsize:
        return nearest
    error = exact - nearest
    other = nearest.nextafter(torch.full_like(nearest, torch.inf).copysign(error.to(dtype)))
    stream = torch.Generator(exact.device).manual_seed(zlib.crc32(name.encode()))
    draws = torch.rand(exact.shape, generator=stream, device=exact.device)
    return torch.where(draws * (other - nearest).abs() < error.abs(), other, nearest)
