"""A frozen vision tower encodes an image or video once on each machine, not once per response and pass.

Covers every family and every mode of the FSDP engine but `forward_prefetch`, when the tower is frozen. The features
wait in host memory.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from verl.utils.device import get_device_id

from verl_pepo.digests import digest
from verl_pepo.models.family import Encode, Features
from verl_pepo.models.features import FeatureCache
from verl_pepo.workers.images import RowImages


class ImageCache:
    """Stands between one model and its tower.

    A tower is known by its output for a probe image. So the actor and the reference share features only if they
    really compute the same ones, whatever their precision, adapters or checkpoint.
    """

    def __init__(self, store: FeatureCache, probe: dict[str, Any]) -> None:
        self._store, self._probe = store, probe
        self._towers: dict[bool, bytes] = {}  # with LoRA's adapters and without
        self._with_adapters = True
        # Of the next forward pass: each row's key, the features at hand, and the placeholders of the other images.
        self._rows: list[bytes] = []
        self._found: dict[bytes, Features] = {}
        self._missing: dict[bytes, int] = {}
        self._needs_tower = True

    def start_pass(self, with_adapters: bool) -> None:
        self._with_adapters = with_adapters

    def forget_tower(self) -> None:
        self._towers.clear()

    def inputs_for(self, rows: Sequence[RowImages]) -> list[dict[str, Any]]:
        """What the next forward pass must be given in place of the rows' `multi_modal_inputs`. All ranks call this."""
        self._rows = [row.key for row in rows if row.key]
        distinct = {row.key: row for row in rows if row.key}
        tower = self._towers.get(self._with_adapters)
        self._found = self._store.take(tower, distinct) if tower else {}
        self._missing = {key: row.placeholders for key, row in distinct.items() if key not in self._found}
        self._agree(bool(self._missing))
        if self._rows and not self._missing:  # without any image, the model would not ask for the features
            return [self._probe]
        return [distinct[key].images for key in self._missing]

    def __call__(self, encode: Encode, **images: Tensor) -> Features:
        """Takes the tower's place: the features of all the rows, given the images of `inputs_for`."""
        device = images["pixel_values"].device
        if self._with_adapters not in self._towers:
            probed = encode(**{name: value.to(device) for name, value in self._probe.items()})
            self._towers[self._with_adapters] = digest(probed)
            self._found = self._store.take(digest(probed), self._missing)
            self._agree(len(self._found) < len(self._missing))
        if self._needs_tower:
            self._keep(encode(**images), self._towers[self._with_adapters])
        if not self._rows:  # the model adds 0 times this, for its own dummy image
            return [torch.zeros(1, device=device)]
        by_level = zip(*(self._found[key] for key in self._rows), strict=True)
        return [torch.cat(parts).to(device) for parts in by_level]

    def _agree(self, needs_tower: bool) -> None:
        # FSDP's ranks gather the tower's weights together: if one runs it, all must.
        agreed = torch.tensor([int(needs_tower)], device=get_device_id())
        dist.all_reduce(agreed, dist.ReduceOp.MAX)
        self._needs_tower = bool(agreed)

    def _keep(self, features: Features, tower: bytes) -> None:
        counts = list(self._missing.values())
        if not counts:
            return
        if sum(counts) != len(features[0]):
            raise ValueError(f"The images gave {len(features[0])} features for {sum(counts)} placeholder tokens.")
        by_row = zip(*(level.cpu().split(counts) for level in features), strict=True)
        # As copies, since a view would keep the other rows' features alive.
        encoded = {key: [part.clone() for part in parts] for key, parts in zip(self._missing, by_row, strict=True)}
        self._store.put(tower, encoded)
        self._found |= encoded
