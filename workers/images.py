"""A row's images and videos, as the processor left them, and a key that is equal when they are."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from verl_pepo.digests import digest
from verl_pepo.models.family import Family, among


@dataclass(frozen=True)
class RowImages:
    images: dict[str, Tensor]  # the family's `picture_fields`, with the videos among the images
    placeholders: int  # in the whole row, since a tool's turn may bring images too

    @cached_property
    def key(self) -> bytes | None:
        return digest(list(self.images.values())) if self.images else None


def images_of(micro_batch: TensorDict, family: Family, hf_config: Any) -> list[RowImages]:
    input_ids = micro_batch["input_ids"]
    seen = torch.nn.functional.pad(among(input_ids.values(), family.visual_ids(hf_config)).cumsum(0), (1, 0))
    placeholders = seen[input_ids.offsets()].diff().tolist()
    entries = micro_batch.get("multi_modal_inputs", [None] * len(micro_batch))
    rows = []
    for entry, ids, count in zip(entries, input_ids.unbind(), placeholders, strict=True):
        inputs = family.as_pictures(hf_config, ids, getattr(entry, "data", entry) or {})
        rows.append(RowImages({name: inputs[name] for name in family.picture_fields if name in inputs}, count))
    return rows
