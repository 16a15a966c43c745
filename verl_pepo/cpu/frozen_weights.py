"""The reference's weights in less memory. On the CPU it cannot leave them on the host, as it does on GPUs."""

from collections.abc import Iterable

import torch
from torch import nn
from torch.distributed.tensor import DTensor


def store_in_16_bits(units: Iterable[nn.Module]) -> None:
    """Halves each of FSDP's future units whose weights came from a checkpoint in bfloat16, which loses nothing."""
    for unit in units:
        if all(weight.equal(weight.to(torch.bfloat16).to(weight.dtype)) for weight in unit.parameters()):
            for weight in unit.parameters():
                weight.data = weight.data.to(torch.bfloat16)


def share(names: Iterable[str], actor: nn.Module, reference: nn.Module) -> None:
    """Gives the reference the memory of each of these weights that is frozen in the actor and equals its own.

    Both are FSDP2 models. Call it after any checkpoint is loaded, and before the reference's first pass.
    """
    actors, references = actor.state_dict(keep_vars=True), reference.state_dict(keep_vars=True)
    for name in names:
        frozen, own = actors[name], references[name]
        if isinstance(frozen, DTensor) and isinstance(own, DTensor) and not frozen.requires_grad:
            shard, copy = frozen._local_tensor, own._local_tensor
            if shard.dtype == copy.dtype and shard.equal(copy):
                own._local_tensor = shard
    reference._apply(lambda tensor: tensor)  # which makes FSDP let go of the copies
