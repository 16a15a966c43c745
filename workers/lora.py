"""What an actor that trains LoRA sends to its rollout. Neither form changes the actor's own weights."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch
from peft import get_peft_model_state_dict
from peft.tuners.lora import LoraLayer
from torch import Tensor
from torch.distributed.tensor import DTensor
from verl.utils.device import get_device_id
from verl.utils.fsdp_utils import normalize_peft_param_name

from verl_pepo.models.lora import module_of, rounded_without_bias

Weights = Iterator[tuple[str, Tensor]]


def adapter_weights(model: Any, state: Mapping[str, Tensor], left_out: Collection[str]) -> Weights:
    """The adapter under the names with which PEFT saves it, except on the modules in `left_out`."""
    for name, value in get_peft_model_state_dict(model, dict(state), save_embedding_layers=False).items():
        if module_of(name) not in left_out:
            yield name, _whole(value)


def merged_weights(model: Any, state: Mapping[str, Tensor], dtype: torch.dtype) -> Weights:
    """A plain model's weights in `dtype`, with the adapter added in float32."""
    layers = {
        name.replace("._fsdp_wrapped_module", ""): layer
        for name, layer in model.named_modules()
        if isinstance(layer, LoraLayer)
    }
    for plain_name, name in normalize_peft_param_name({name: name for name in state}).items():
        weight, path = _whole(state[name]), name.removesuffix(".base_layer.weight")
        if path in layers:
            update = _update(state, path).view_as(weight) * layers[path].scaling["default"]
            # As the actor computes with it, so that only the update is left to chance.
            weight = rounded_without_bias(weight.to(dtype).float() + update, dtype, plain_name)
        yield plain_name, weight.to(dtype) if weight.is_floating_point() else weight


def _update(state: Mapping[str, Tensor], path: str) -> Tensor:
    is_embedding = f"{path}.lora_embedding_A.default" in state
    pattern = "{}.lora_embedding_{}.default" if is_embedding else "{}.lora_{}.default.weight"
    down, up = (_whole(state[pattern.format(path, factor)]).float().flatten(1) for factor in "AB")
    return (up @ down).T if is_embedding else up @ down


def _whole(value: Tensor) -> Tensor:
    value = value.to(get_device_id(), non_blocking=True)
    return value.full_tensor() if isinstance(value, DTensor) else value
