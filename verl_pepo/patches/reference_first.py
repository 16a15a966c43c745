"""FSDP2 notes its gradients' dtypes in the first forward pass, from the parameters that are trainable then.

With LoRA and no log-prob pass, that is the reference's, for which PEFT freezes the adapters. Under mixed precision the
first update then crashes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from torch.distributed.fsdp import FSDPModule
from wrapt import wrap_function_wrapper


def apply(transformer_impl: ModuleType) -> None:
    wrap_function_wrapper(transformer_impl.FSDPEngine, "disable_adapter", _noting_dtypes_after)


@contextmanager
def _noting_dtypes_after(disable: Callable, engine: Any, args: tuple, kwargs: dict) -> Iterator[None]:
    with disable(*args, **kwargs):
        yield
    for unit in engine.module.modules():
        if isinstance(unit, FSDPModule) and (group := unit._get_fsdp_state()._fsdp_param_group):
            group._init_mp_dtypes()
