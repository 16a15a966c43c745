"""The feature cache in one machine's memory, for every process of the run on it and for later epochs."""

from collections.abc import Mapping
from typing import Any

import ray
import safetensors.torch
from cachetools import Cache, FIFOCache
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from verl_pepo.models.family import Features

# An epoch returns to an image only after all the others, when a cache of the latest would have dropped it. So this
# share of the budget stays with the first images, and the rest turns over for the steps at hand.
_LASTING_SHARE = 0.75


class ByteCache:
    """Bytes by name, within a budget."""

    def __init__(self, budget: int) -> None:
        self._lasting: Cache[bytes, bytes] = Cache(int(budget * _LASTING_SHARE), getsizeof=len)
        self._latest: Cache[bytes, bytes] = FIFOCache(budget - self._lasting.maxsize, getsizeof=len)

    def take(self, names: list[bytes]) -> dict[bytes, bytes]:
        return {name: part[name] for name in names for part in (self._lasting, self._latest) if name in part}

    def put(self, entries: Mapping[bytes, bytes]) -> None:
        for name, data in entries.items():
            if name in self._lasting or name in self._latest:
                continue
            if self._lasting.currsize + len(data) <= self._lasting.maxsize:
                self._lasting[name] = data
            elif len(data) <= self._latest.maxsize:
                self._latest[name] = data


class MachineCache:
    """A process's way to its machine's `ByteCache`."""

    def __init__(self, actor: Any) -> None:
        self._actor = actor

    @classmethod
    def open(cls, megabytes: int) -> "MachineCache":
        """The first call on a machine starts the Ray actor, which ends with the caller."""
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        options = {"name": _name(), "get_if_exists": True, "num_cpus": 0, "scheduling_strategy": here}
        return cls(ray.remote(ByteCache).options(**options).remote(megabytes << 20))

    @classmethod
    def find(cls) -> "MachineCache | None":
        """None if the run keeps no features on this machine."""
        return cls(ray.get_actor(_name())) if ray.is_initialized() and _name() in ray.util.list_named_actors() else None

    def take(self, names: list[bytes]) -> dict[bytes, Features]:
        found = {name: safetensors.torch.load(data) for name, data in self._call("take", names).items()}
        return {name: [levels[str(depth)] for depth in range(len(levels))] for name, levels in found.items()}

    def put(self, features: Mapping[bytes, Features]) -> None:
        entries = {
            name: safetensors.torch.save({str(depth): level.clone() for depth, level in enumerate(levels)})
            for name, levels in features.items()
        }
        self._call("put", entries)

    def _call(self, method: str, argument: Any) -> Any:
        return ray.get(getattr(self._actor, method).remote(argument))


def _name() -> str:
    return f"feature_cache_{ray.get_runtime_context().get_node_id()}"
