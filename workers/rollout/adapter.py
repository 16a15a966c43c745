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

from verl_pepo.cpu.shared_weights import place_of
from verl_pepo.gpus import precision

Packed = tuple[np.ndarray, torch.dtype, torch.Size]


def server_name(replica_rank: int) -> str:
    return f"transformers_server_{replica_rank}"


def pack(tensor: Tensor, dtype: torch.dtype) -> Packed:
    """A copy on the host, in `dtype` unless it holds integers. The tensor may change while its bucket waits.

    Ray copies an array once, into shared memory. It would pickle a tensor, which takes several times as long.
    """
    tensor = tensor.detach().to(dtype) if tensor.is_floating_point() else tensor
    copy = tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
    return copy.view(-1).view(torch.uint8).numpy(), copy.dtype, copy.shape


def unpack(packed: Packed) -> Tensor:
    """To be read only."""
    data, dtype, shape = packed
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.from_numpy(data).view(dtype).view(shape)


class TransformersAdapter(BaseRollout):
    """Every actor rank has a server of its own."""

    async def update_weights(
        self, weights: Iterable[tuple[str, Tensor]], global_steps: int, peft_config: dict | None = None, **_: Any
    ) -> None:
        """With a `peft_config`, the weights are an adapter for the base model that the server has loaded itself."""
        server, dtype = self._server(), precision(self.config.dtype)
        if peft_config:
            await server.load_adapter.remote(peft_config, {name: pack(value, dtype) for name, value in weights})
        else:
            limit = self.config.checkpoint_engine.update_weights_bucket_megabytes << 20
            bucket: dict[str, Packed] = {}
            size, mapped = 0, {}
            for name, value in weights:
                if place := place_of(value):
                    mapped[name] = place
                    continue
                bucket[name] = pack(value, dtype)
                size += bucket[name][0].nbytes
                if size >= limit:
                    await server.load_packed.remote(bucket)
                    bucket, size = {}, 0
            await server.load_packed.remote(bucket)
            if mapped:
                await server.load_mapped.remote(mapped)
        await server.finish_loading.remote(global_steps)

    async def resume(self, tags: list[str]) -> None:
        await self._server().wake_up.remote(tags)

    async def release(self) -> None:
        await self._server().sleep.remote()

    def _server(self) -> Any:
        return ray.get_actor(server_name(dist.get_rank()))
