"""A rank's rows of a pass that shares prompts: their groups, their order, and the plan that all ranks agree on."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import torch.distributed as dist
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu

from verl_pepo.digests import digest
from verl_pepo.models.family import among
from verl_pepo.workers.images import RowImages
from verl_pepo.workers.savings.micro_batches import MIN_LOGITS, RowSize, RowSpan, TokenLimits, plan, sharing_order


class SharedPass:
    """All ranks of `dp_group` build one together. Its methods count rows in `order`, not as `data` has them."""

    def __init__(self, data: TensorDict, images: Sequence[RowImages], visual_ids: Sequence[int], dp_group: Any) -> None:
        self.data, self._images = data, images
        self._nested = {name: _rows_of(value) for name, value in data.items() if getattr(value, "is_nested", False)}
        rows = _describe(self._nested, images, visual_ids)
        self.order = sharing_order(rows)
        self.rows = [rows[index] for index in self.order]
        self._ranks: list[Any] = [None] * dist.get_world_size(dp_group)
        dist.all_gather_object(self._ranks, self.rows, dp_group)

    def row_spans(self, response_length: int | None, hold: bool) -> list[RowSpan]:
        """No micro-batch needs more memory than the largest that the settings allow without sharing.

        Args:
            response_length: the limit of a response if only responses get logits, else None.
            hold: whether a prompt's backward pass may wait for later micro-batches.
        """
        if tu.get_non_tensor_data(self.data, "use_dynamic_bsz", default=True):
            tokens = logits = self.data["max_token_len_per_gpu"]
        else:
            size = self.data["micro_batch_size_per_gpu"]
            tokens = sum(sorted(row.prompt + row.response for rows in self._ranks for row in rows)[-size:])
            logits = max(size * (response_length or 0), MIN_LOGITS)
        return plan(self._ranks, TokenLimits(tokens, logits if response_length else None, hold))

    def sample(self) -> range | None:
        """The largest group's two longest responses and the next row. None if the pass has nothing to compare."""
        divisible = [sum(not row.whole for row in rows) for rows in self._ranks]
        count = min(3, *divisible)
        if count < 2 or all(rows[0].group != rows[1].group for rows in self._ranks):
            return None
        largest = sum(row.group == self.rows[0].group for row in self.rows)
        start = max(0, min(largest - 2, sum(not row.whole for row in self.rows) - count))
        return range(start, start + count)

    def excluding(self, *options: str) -> "SharedPass":
        plainer = copy(self)
        plainer.data = self.data.exclude(*options)
        return plainer

    def first_of_each_group(self, rows: range) -> list[int]:
        return [index for index in rows if index == rows.start or self.rows[index].group != self.rows[index - 1].group]

    def images(self, rows: Sequence[int]) -> list[RowImages]:
        return [self._images[self.order[index]] for index in rows]

    def micro_batch(self, rows: Sequence[int]) -> TensorDict:
        chosen = [self.order[index] for index in rows]
        batch = tu.index_select_tensor_dict(self.data.exclude(*self._nested), chosen)
        for name, column in self._nested.items():
            batch[name] = tu.nested_tensor_from_tensor_list(
                [column[index] for index in chosen], self.data[name]._ragged_idx
            )
        return batch


def _rows_of(nested: Any) -> Sequence[Tensor]:
    return nested.values().split(nested.offsets().diff().tolist(), dim=nested._ragged_idx - 1)


def _describe(
    columns: Mapping[str, Sequence[Tensor]], images: Sequence[RowImages], visual_ids: Sequence[int]
) -> list[RowSize]:
    groups: dict[Hashable, int] = {}
    rows = []
    tokens = (columns[name] for name in ("input_ids", "position_ids", "responses"))
    for index, (ids, positions, response, row_images) in enumerate(zip(*tokens, images, strict=True)):
        length = len(ids) - len(response)
        # The features of an image that comes within a response belong to that row alone.
        whole = not len(response) or bool(among(response, visual_ids).any())
        # The same frames at another rate may differ in nothing but their positions.
        identity = index if whole else (digest([ids[:length], positions[..., :length]]), row_images.key)
        rows.append(RowSize(groups.setdefault(identity, len(groups)), length, len(response), whole))
    return rows
