"""veRL casts LoRA's adapters to the dtype of the base weights, which only FSDP1 needs.

Beside bfloat16 weights, a step of the usual size then rounds to nothing, and half of each adapter never moves.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch import nn
from wrapt import wrap_function_wrapper


def apply(transformer_impl: ModuleType) -> None:
    wrap_function_wrapper(transformer_impl.FSDPEngine, "_build_lora_module", _in_float32)


def _in_float32(build: Callable, engine: Any, args: tuple, kwargs: dict) -> nn.Module:
    model = build(*args, **kwargs)
    if engine.engine_config.strategy == "fsdp2":
        for weight in model.parameters():
            if weight.requires_grad:
                weight.data = weight.data.float()
    return model
