"""Whether shared prompts give the log-probs that the model's own attention gives, on this machine and these rows."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from verl.utils.device import get_device_id

from verl_pepo.workers.savings.shared_prompts import NotSharing

logger = logging.getLogger(__name__)

# A response's first tokens depend most on its prompt, so a fault there must not drown in the mean of a long one.
_OPENING = 8


def rounding(dtype: torch.dtype, tokens: int) -> float:
    """The mean difference between a response's log-probs that rounding explains. See docs/performance.md."""
    return 1e-3 if dtype == torch.float32 else 0.1 + 0.3 / math.sqrt(tokens)


def sharing_agrees(
    plain: Sequence[Tensor], ways: Sequence[Callable[[], Sequence[Tensor]]], dtype: torch.dtype, dp_group: Any
) -> bool:
    """Each of `ways` computes the log-probs of `plain`'s responses again. All ranks reach the same verdict."""
    try:
        gaps = [
            (float((own - wanted)[:tokens].abs().mean().nan_to_num(math.inf)), rounding(dtype, tokens))
            for way in ways
            for own, wanted in zip(way(), plain, strict=True)
            for tokens in {min(_OPENING, len(wanted)), len(wanted)}
        ]
        gap, allowed = max(gaps, key=lambda pair: pair[0] / pair[1])
        fault = f"a response's log-probs are off by {gap:.3g}, where rounding explains {allowed:.3g}" * (gap > allowed)
    except NotSharing as error:
        fault = str(error)
    failed = torch.tensor(int(bool(fault)), device=get_device_id())
    dist.all_reduce(failed, dist.ReduceOp.MAX, dp_group)
    if fault:
        logger.error(
            "SHARED PROMPTS FAILED THEIR SELF-CHECK: %s. The run goes on without sharing, which is correct but slower. "
            "Set actor_rollout_ref.savings.shared_prompts=false to skip the check, and please report the model and "
            "its attention.",
            fault,
        )
    return not failed
