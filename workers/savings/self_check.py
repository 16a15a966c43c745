"""Whether shared prompts give the log-probs that the model's own attention gives, on this machine and these rows."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from verl.utils.device import get_device_id

from verl_pepo.workers.savings.attention import BUILT_IN, SPAN_BY_SPAN, SharingAttention
from verl_pepo.workers.savings.shared_prompts import NotSharing

logger = logging.getLogger(__name__)

# A response's first tokens depend most on its prompt, so a fault there must not drown in the mean of a long one.
_OPENING = 8
_KERNEL_ROUNDING = 0.02  # bfloat16 explains a relative error of about 0.003
_KERNEL_FAILED = (
    "TORCH'S VARIABLE-LENGTH ATTENTION FAILED ITS SELF-CHECK: %s. Shared prompts go on with a call for each sequence, "
    "which is correct but slower. Please report the GPU and the model."
)
_SHARING_FAILED = (
    "SHARED PROMPTS FAILED THEIR SELF-CHECK: %s. The run goes on without sharing, which is correct but slower. Set "
    "actor_rollout_ref.savings.shared_prompts=false to skip the check, and please report the model and its attention."
)

Responses = Sequence[Tensor]  # each one's log-probs
Ways = Sequence[Callable[[], Responses]]


def rounding(dtype: torch.dtype, tokens: int) -> float:
    """The mean difference between a response's log-probs that rounding explains. See docs/performance.md."""
    return 1e-3 if dtype == torch.float32 else 0.1 + 0.3 / math.sqrt(tokens)


def sharing_agrees(
    attention: SharingAttention, plain: Responses, ways: Ways, dtype: torch.dtype, dp_group: Any
) -> bool:
    """Each of `ways` computes the log-probs of `plain`'s responses again. All ranks reach the same verdict.

    It leaves `attention` with torch's variable-length kernel if that suits the model and passes.
    """
    device = torch.device(get_device_id())
    if attention.suits_built_in(device, dtype):
        attention.use(BUILT_IN)
        is_sound = _passed_everywhere(_kernel_fault(attention, device, dtype), _KERNEL_FAILED, dp_group)
        if is_sound and _passed_everywhere(_sharing_fault(plain, ways, dtype), _KERNEL_FAILED, dp_group):
            return True
        attention.use(SPAN_BY_SPAN)
    return _passed_everywhere(_sharing_fault(plain, ways, dtype), _SHARING_FAILED, dp_group)


def _kernel_fault(attention: SharingAttention, device: torch.device, dtype: torch.dtype) -> str:
    try:
        error = attention.built_in_error(device, dtype)
    except RuntimeError as refusal:
        return str(refusal).strip().splitlines()[0]
    return "" if error < _KERNEL_ROUNDING else f"its output or gradient is off by {error:.1%}"


def _sharing_fault(plain: Responses, ways: Ways, dtype: torch.dtype) -> str:
    try:
        gaps = [
            (float((found - wanted)[:tokens].abs().mean().nan_to_num(math.inf)), rounding(dtype, tokens))
            for way in ways
            for found, wanted in zip(way(), plain, strict=True)
            for tokens in {min(_OPENING, len(wanted)), len(wanted)}
        ]
    except NotSharing as error:
        return str(error)
    gap, allowed = max(gaps, key=lambda pair: pair[0] / pair[1])
    if gap <= allowed:
        return ""
    return f"a response's log-probs are off by {gap:.3g}, where rounding explains {allowed:.3g}"


def _passed_everywhere(fault: str, message: str, dp_group: Any) -> bool:
    failed = torch.tensor(int(bool(fault)), device=get_device_id())
    dist.all_reduce(failed, dist.ReduceOp.MAX, dp_group)
    if fault:
        logger.error(message, fault)
    return not failed
