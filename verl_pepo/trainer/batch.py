"""What the driver reads from, and changes in, a step's rows in TransferQueue."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real

import torch
import torch.nn.functional as F
import transfer_queue as tq
from tensordict import TensorDict
from transfer_queue import KVBatchMeta

from verl_pepo.config.plan import StepPlan
from verl_pepo.errors import UserError
from verl_pepo.workers.signals import PLAN, nested

_MASKS = ("response_mask", "loss_mask")


def group_of(key: str) -> str:
    """Returns the name that all the responses to one prompt share."""
    return key.partition("_")[0]


def real_keys(batch: KVBatchMeta) -> list[str]:
    """Leaves out the rows that veRL adds to make the batch divide."""
    return [key for key, tag in zip(batch.keys, batch.tags, strict=True) if not tag.get("is_padding")]


@contextmanager
def with_plan(batch: KVBatchMeta, plan: StepPlan) -> Iterator[None]:
    """Within this block, a worker that gets the batch gets the plan too."""
    batch.extra_info[PLAN] = plan
    yield
    batch.extra_info.pop(PLAN, None)


def padded(batch: KVBatchMeta, name: str) -> torch.Tensor:
    """[B, T]: a field with a value for each response token, and 0 after it."""
    return tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=[name])[name].to_padded_tensor(0)


def reward_values(keys: Sequence[str], partition_id: str) -> dict[str, list[float]]:
    """Each number that the reward function returned, row by row."""
    components = defaultdict(list)
    for extra in tq.kv_batch_get(keys, partition_id, select_fields=["extra_fields"]).pop("extra_fields").tolist():
        for name, value in extra.get("reward_extra_info", {}).items():
            if isinstance(value, Real):
                components[name].append(float(value))
    return dict(components)


def reward_only(batch: KVBatchMeta, part: str) -> None:
    """Makes one of the numbers that the reward function returned each response's whole reward."""
    parts = reward_values(batch.keys, batch.partition_id)
    if len(parts.get(part, ())) != len(batch):
        raise UserError(
            f"algorithm.reward_part={part} is not a number that the reward function returns for every response. "
            f"Choose one of: {', '.join(['null', *parts])}."
        )
    old = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=["rm_scores"])["rm_scores"].unbind()
    rows = [F.pad(torch.tensor([value]), (len(row) - 1, 0)) for row, value in zip(old, parts[part], strict=True)]
    tq.kv_batch_put(batch.keys, batch.partition_id, fields=TensorDict({"rm_scores": nested(rows)}, len(rows)))


def check_rewards_are_finite(batch: KVBatchMeta) -> None:
    if count := int((~padded(batch, "rm_scores").isfinite()).any(1).sum()):
        raise FloatingPointError(f"The reward is not finite for {count} response(s); stopping before the update.")


def cut_off(responses: torch.Tensor, limit: int, stop_ids: Collection[int]) -> list[bool]:
    return [len(tokens) >= limit and int(tokens[-1]) not in stop_ids for tokens in responses.unbind()]


@contextmanager
def truncated_masked(batch: KVBatchMeta, limit: int, stop_ids: Collection[int]) -> Iterator[int]:
    """Within this block, responses that the length limit cut off are out of the loss. Yields their number."""
    fields = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=["responses", "extra_fields", *_MASKS])
    # A tool's result that does not fit ends a response before the limit.
    ends = zip(cut_off(fields["responses"], limit, stop_ids), fields.pop("extra_fields").tolist(), strict=True)
    cut = [is_cut or bool(extra.get("out_of_room")) for is_cut, extra in ends]
    masked = {
        name: nested(
            torch.zeros_like(mask) if is_cut else mask for mask, is_cut in zip(fields[name].unbind(), cut, strict=True)
        )
        for name in _MASKS
    }
    tq.kv_batch_put(batch.keys, batch.partition_id, fields=TensorDict(masked, batch_size=len(cut)))
    yield sum(cut)
    tq.kv_batch_put(batch.keys, batch.partition_id, fields=fields.select(*_MASKS))
