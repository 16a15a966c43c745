"""The rows of an update whose advantages are all 0. Without other terms in the loss, their gradient is 0 too."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id

from verl_pepo.patches import equal_length_batches


def teaching(rows: TensorDict) -> list[bool]:
    """Says for each row whether a token in its mask has an advantage."""
    pairs = zip(rows["advantages"].unbind(), rows["response_mask"].unbind(), strict=True)
    return [bool(advantages[mask.bool()].any()) for advantages, mask in pairs]


def split_update(data: TensorDict, dp_group: Any) -> tuple[TensorDict, TensorDict | None]:
    """Returns the rows that need a backward pass, and the others if there are any.

    FSDP's ranks must take equally many micro-batches, so every rank trains on as many rows as the busiest. That is at
    least one, since the optimizer must still apply its momentum and its weight decay.
    """
    teaches = teaching(data)
    most = torch.tensor(max(sum(teaches), 1), device=get_device_id())
    dist.all_reduce(most, dist.ReduceOp.MAX, dp_group)
    is_dynamic = tu.get_non_tensor_data(data, "use_dynamic_bsz", default=True)
    size = 1 if is_dynamic else data["micro_batch_size_per_gpu"]
    count = -(-int(most) // size) * size
    if count >= len(data):
        return data, None
    order = sorted(range(len(data)), key=lambda row: not teaches[row])
    trained, skipped = (tu.index_select_tensor_dict(data, sorted(rows)) for rows in (order[:count], order[count:]))
    return equal_length_batches.repair(trained), equal_length_batches.repair(skipped)


def with_divisor(loss: Callable, tokens: int) -> Callable:
    """Returns `loss` as an average over this many tokens, whatever rows its pass has."""

    def divided(model_output: dict, data: TensorDict, dp_group: Any = None) -> tuple[Tensor, dict]:
        tu.assign_non_tensor(data, batch_num_tokens=max(tokens, 1))
        return loss(model_output=model_output, data=data, dp_group=dp_group)

    return divided
