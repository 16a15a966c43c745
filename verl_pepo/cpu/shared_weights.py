"""The actor's weights in memory that the rollout's process maps too, so that they are held once and never sent.

The memory has no name in any file system, and the kernel frees it with the last process that uses it.
"""

import mmap
import os
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_ALIGNMENT = 64


class Mapped(NamedTuple):
    """Where another process of this machine finds a weight."""

    path: str
    offset: int
    dtype: torch.dtype
    shape: torch.Size

    def tensor(self) -> Tensor:
        values = torch.frombuffer(_mapping(self.path), dtype=self.dtype, count=self.shape.numel(), offset=self.offset)
        return values.view(self.shape)


_places: dict[int, Mapped] = {}  # of this process's own weights, by address


def share(model: nn.Module) -> None:
    """Moves the weights of an FSDP2 model on one rank. Call it before the model's first pass."""
    weights: list[Any] = list(model.parameters())
    offsets = [0, *accumulate(weight.nbytes + -weight.nbytes % _ALIGNMENT for weight in weights)]
    descriptor = os.memfd_create("weights")
    os.ftruncate(descriptor, offsets[-1])
    for weight, offset in zip(weights, offsets, strict=False):
        place = Mapped(f"/proc/{os.getpid()}/fd/{descriptor}", offset, weight.dtype, weight.shape)
        weight._local_tensor = place.tensor().copy_(weight._local_tensor.detach())
        _places[weight._local_tensor.data_ptr()] = place
    model._apply(lambda tensor: tensor)  # which makes FSDP let go of the old ones


def place_of(tensor: Tensor) -> Mapped | None:
    """Returns None unless the tensor is a weight that this process has shared."""
    place = _places.get(tensor.data_ptr())
    return place if place and (place.dtype, place.shape) == (tensor.dtype, tensor.shape) else None


@cache
def _mapping(path: str) -> mmap.mmap:
    with open(path, "r+b") as file:
        return mmap.mmap(file.fileno(), 0)
