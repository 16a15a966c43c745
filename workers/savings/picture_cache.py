"""A frozen vision tower encodes a picture or video once on each machine, not once per response and pass.

Covers every family and every mode of the FSDP engine but `forward_prefetch`, when the tower is frozen. The features
wait in host memory.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from verl.utils.device import get_device_id

from verl_pepo.digests import digest
from verl_pepo.models.family import Encode, Features
from verl_pepo.workers.savings.pictures import RowPictures
from verl_pepo.workers.savings.shelf import Shelf


class FeatureStore:
    """Features by picture and tower, for one process's models. A picture that a pass does not ask for is dropped."""

    def __init__(self, shelf: Shelf | None = None) -> None:
        self._shelf = shelf
        self._current: dict[bytes, dict[bytes, Features]] = {}
        self._previous: dict[bytes, dict[bytes, Features]] = {}

    def start_pass(self) -> None:
        self._previous, self._current = self._current, {}

    def by_tower(self, picture: bytes) -> dict[bytes, Features]:
        if picture not in self._current:
            self._current[picture] = self._previous.pop(picture, {})
        return self._current[picture]

    def lacking(self, tower: bytes | None, pictures: Sequence[bytes]) -> list[bytes]:
        """The pictures whose features neither this process nor the machine's shelf has."""
        if self._shelf and tower and (unknown := {own for own in pictures if tower not in self.by_tower(own)}):
            for picture, features in self._shelf.take(tower, unknown).items():
                self.by_tower(picture)[tower] = features
        return [picture for picture in pictures if tower not in self.by_tower(picture)]

    def add(self, tower: bytes, features: dict[bytes, Features]) -> None:
        for picture, levels in features.items():
            self.by_tower(picture)[tower] = levels
        if self._shelf:
            self._shelf.put(tower, features)

    @contextmanager
    def for_one_step(self) -> Iterator[None]:
        """Pictures within this block will not come again, so they stay off the shelf."""
        shelf, self._shelf = self._shelf, None
        try:
            yield
        finally:
            self._shelf = shelf


class PictureCache:
    """Stands between one model and its tower.

    A tower is known by its output for a probe picture. So the actor and the reference share features only if they
    really compute the same ones, whatever their precision, adapters or checkpoint.
    """

    def __init__(self, store: FeatureStore, probe: dict[str, Any]) -> None:
        self._store, self._probe = store, probe
        self._towers: dict[bool, bytes] = {}  # with LoRA's adapters and without
        self._with_adapters = True
        self._rows: list[tuple[bytes, RowPictures]] = []
        self._missing: dict[bytes, RowPictures] = {}
        self._needs_tower = True

    def start_pass(self, with_adapters: bool) -> None:
        self._store.start_pass()
        self._with_adapters = with_adapters

    def forget_tower(self) -> None:
        self._towers.clear()

    def inputs_for(self, rows: Sequence[RowPictures]) -> list[dict[str, Any]]:
        """What the next forward pass must be given in place of the rows' `multi_modal_inputs`. All ranks call this."""
        self._rows = [(row.key, row) for row in rows if row.key]
        pictures = dict(self._rows)
        lacking = self._store.lacking(self._towers.get(self._with_adapters), list(pictures))
        self._missing = {picture: pictures[picture] for picture in lacking}
        self._agree(bool(lacking))
        return [row.pictures for row in self._missing.values()] or [self._probe] * bool(self._rows)

    def __call__(self, encode: Encode, **pictures: Tensor) -> Features:
        """Takes the tower's place: the features of all the rows, given the pictures of `inputs_for`."""
        device = pictures["pixel_values"].device
        if self._with_adapters not in self._towers:
            probed = encode(**{name: value.to(device) for name, value in self._probe.items()})
            self._towers[self._with_adapters] = digest(probed)
            self._agree(bool(self._store.lacking(digest(probed), list(self._missing))))
        tower = self._towers[self._with_adapters]
        if self._needs_tower:
            self._keep(encode(**pictures), tower)
        if not self._rows:  # the model adds 0 times this, for its own dummy picture
            return [torch.zeros(1, device=device)]
        by_level = zip(*(self._store.by_tower(picture)[tower] for picture, _ in self._rows), strict=True)
        return [torch.cat(parts).to(device) for parts in by_level]

    def _agree(self, needs_tower: bool) -> None:
        # FSDP's ranks gather the tower's weights together: if one runs it, all must.
        agreed = torch.tensor([int(needs_tower)], device=get_device_id())
        dist.all_reduce(agreed, dist.ReduceOp.MAX)
        self._needs_tower = bool(agreed)

    def _keep(self, features: Features, tower: bytes) -> None:
        counts = [row.placeholders for row in self._missing.values()]
        if not counts:
            return
        if sum(counts) != len(features[0]):
            raise ValueError(f"The images gave {len(features[0])} features for {sum(counts)} placeholder tokens.")
        by_row = zip(*(level.cpu().split(counts) for level in features), strict=True)
        self._store.add(tower, {own: list(levels) for own, levels in zip(self._missing, by_row, strict=True)})
