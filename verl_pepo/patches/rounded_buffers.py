"""With `model_dtype=bf16`, veRL casts the whole model, including the rotary frequencies that Transformers keeps exact.

The actor then places tokens differently from the rollout, `eval` and the model as it was published.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any
from unittest.mock import patch

from torch import Tensor, nn
from wrapt import wrap_function_wrapper


def apply(transformer_impl: ModuleType) -> None:
    def keeping_buffers(build: Callable, engine: Any, args: tuple, kwargs: dict) -> nn.Module:
        loaded: dict[str, Tensor] = {}
        last_call_before_the_cast = transformer_impl.apply_monkey_patch

        def note_buffers(model: nn.Module, **options: Any) -> None:
            last_call_before_the_cast(model=model, **options)
            loaded.update(model.named_buffers(remove_duplicate=False))

        with patch.object(transformer_impl, "apply_monkey_patch", note_buffers):
            model = build(*args, **kwargs)
        for path, buffer in loaded.items():
            owner, _, name = path.rpartition(".")
            setattr(model.get_submodule(owner), name, buffer)
        return model

    wrap_function_wrapper(transformer_impl.FSDPEngine, "_build_module", keeping_buffers)
