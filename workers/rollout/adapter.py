"""The rollout's end inside the actor worker: it sends the server new weights."""

from collections.abc import Iterable
from typing import Any

import ray
import torch.distributed as dist
from torch import Tensor
from verl.workers.rollout.base import BaseRollout


def server_name(replica_rank: int) -> str:
    return f"transformers_server_{replica_rank}"


class TransformersAdapter(BaseRollout):
    """Every actor rank has a server of its own."""

    async def update_weights(self, weights: Iterable[tuple[str, Tensor]], global_steps: int, **_: Any) -> None:
        server = ray.get_actor(server_name(dist.get_rank()))
        limit = self.config.checkpoint_engine.update_weights_bucket_megabytes << 20
        bucket: dict[str, Tensor] = {}
        size = 0
        for name, value in weights:
            bucket[name] = value.detach().to("cpu", copy=True)
            size += value.nbytes
            if size >= limit:
                await server.load_weights.remote(bucket)
                bucket, size = {}, 0
        await server.load_weights.remote(bucket)
        await server.finish_loading.remote(global_steps)

    async def resume(self, tags: list[str]) -> None:
        """The server keeps its weights, and nothing else on the device."""

    async def release(self) -> None:
        """The server keeps its weights, and nothing else on the device."""
