"""The rollout's end inside the actor worker: it sends the server new weights."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import ray
import torch
import torch.distributed as dist
from torch import Tensor
from verl.workers.rollout.base import BaseRollout

Packed = tuple[np.ndarray, torch.dtype, torch.Size]


def server_name(replica_rank: int) -> str:
    return f"transformers_server_{replica_rank}"


def pack(tensor: Tensor) -> Packed:
    """Ray copies an array once, into shared memory. It would pickle a tensor, which takes several times as long."""
    return tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy(), tensor.dtype, tensor.shape


def unpack(packed: Packed) -> Tensor:
    """To be read only."""
    data, dtype, shape = packed
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.from_numpy(data).view(dtype).view(shape)


class TransformersAdapter(BaseRollout):
    """Every actor rank has a server of its own."""

    async def update_weights(self, weights: Iterable[tuple[str, Tensor]], global_steps: int, **_: Any) -> None:
        server = ray.get_actor(server_name(dist.get_rank()))
        limit = self.config.checkpoint_engine.update_weights_bucket_megabytes << 20
        bucket: dict[str, Packed] = {}
        size = 0
        for name, value in weights:
            bucket[name] = pack(value)
            size += value.nbytes
            if size >= limit:
                await server.load_packed.remote(bucket)
                bucket, size = {}, 0
        await server.load_packed.remote(bucket)
        await server.finish_loading.remote(global_steps)

    async def resume(self, tags: list[str]) -> None:
        """The server keeps its weights, and nothing else on the device."""

    async def release(self) -> None:
        """The server keeps its weights, and nothing else on the device."""
