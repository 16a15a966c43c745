"""On a single rank FSDP2 still gathers each weight by copying it, and reduces each gradient by copying it twice.

On the CPU, where it computes in the dtype that it stores, we let it use the stored weight and keep the gradient.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from wrapt import wrap_function_wrapper


def apply(param_group: ModuleType) -> None:
    wrap_function_wrapper(param_group.FSDPParam, "init_all_gather_outputs", _gather_in_place)
    wrap_function_wrapper(param_group.FSDPParam, "free_unsharded_param", _free_only_a_copy)
    wrap_function_wrapper(param_group.FSDPParamGroup, "post_backward", _keep_gradients)


def _is_in_place(param: Any) -> bool:
    return getattr(param, "is_gathered_in_place", False)


def _gather_in_place(allocate: Callable, param: Any, args: tuple, kwargs: dict) -> None:
    (_, dtypes, _, device), stored = args, param._sharded_param_data
    is_whole = param.mesh_info.mesh.size() == 1 and stored.nbytes == stored.untyped_storage().nbytes()
    if is_whole and device.type == "cpu" and dtypes == [stored.dtype] and not param.all_gather_outputs:
        param.all_gather_outputs, param.is_gathered_in_place = [stored.data], True
    allocate(*args, **kwargs)


def _free_only_a_copy(free: Callable, param: Any, args: tuple, kwargs: dict) -> None:
    if not _is_in_place(param):
        free(*args, **kwargs)


@torch.no_grad()
def _keep_gradients(reduce: Callable, group: Any, args: tuple, kwargs: dict) -> None:
    for param in filter(_is_in_place, group.fsdp_params):
        if (gradient := param.unsharded_param.grad) is not None:
            param.unsharded_param.grad = None
            if param.sharded_param.grad is None:
                param.sharded_param.grad = param.to_sharded_dtensor(gradient)
            else:
                param.sharded_param.grad._local_tensor += gradient
    reduce(*args, **kwargs)
