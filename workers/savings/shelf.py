"""Images' features in one machine's memory, for every process of the run on it and for later epochs."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any

import ray
import safetensors.torch
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from verl_pepo.models.family import Features

# An epoch comes round to an image only after all the others, when a cache of the latest would have dropped it. So this
# share of the budget stays with the first images, and the rest turns over for the steps at hand.
_LASTING_SHARE = 0.75


class ByteCache:
    """Bytes by name, within a budget."""

    def __init__(self, budget: int) -> None:
        self._lasting: dict[bytes, bytes] = {}
        self._latest: OrderedDict[bytes, bytes] = OrderedDict()
        self._room_to_last, self._room = int(budget * _LASTING_SHARE), budget
        self._room_to_turn = budget - self._room_to_last

    def take(self, names: list[bytes]) -> list[bytes | None]:
        return [self._lasting.get(name) or self._latest.get(name) for name in names]

    def put(self, boxes: Mapping[bytes, bytes]) -> None:
        for name, box in boxes.items():
            if name in self._lasting or name in self._latest:
                continue
            size = _size(name, box)
            if size <= self._room_to_last:
                self._lasting[name] = box
                self._room_to_last -= size
            elif size <= self._room_to_last + self._room_to_turn:
                self._latest[name] = box
            else:  # it would displace all the latest, and then itself
                continue
            self._room -= size
            while self._room < 0:
                self._room += _size(*self._latest.popitem(last=False))


class MachineCache:
    """A process's way to its machine's `ByteCache`. A tower is named by the digest of its output for a probe image."""

    def __init__(self, boxes: Any) -> None:
        self._boxes = boxes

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

    def take(self, tower: bytes, images: Iterable[bytes]) -> dict[bytes, Features]:
        wanted = list(images)
        boxes = self._call("take", [tower + image for image in wanted])
        found = {image: safetensors.torch.load(box) for image, box in zip(wanted, boxes, strict=True) if box}
        return {image: [levels[str(at)] for at in range(len(levels))] for image, levels in found.items()}

    def put(self, tower: bytes, features: Mapping[bytes, Features]) -> None:
        boxes = {
            tower + image: safetensors.torch.save({str(at): level.clone() for at, level in enumerate(levels)})
            for image, levels in features.items()
        }
        self._call("put", boxes)

    def _call(self, method: str, argument: Any) -> Any:
        return ray.get(getattr(self._boxes, method).remote(argument))


def _size(name: bytes, box: bytes) -> int:
    return len(name) + len(box)


def _name() -> str:
    return f"picture_shelf_{ray.get_runtime_context().get_node_id()}"
