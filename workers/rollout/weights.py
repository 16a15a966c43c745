"""The Transformers rollout's copy of the policy, which leaves the device while the actor trains."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from verl_pepo.models import family_of
from verl_pepo.models.lora import load_adapter, module_of, tower_modules, tower_weights


class RolloutWeights:
    """Takes a model that is on the host. If it `sleeps`, its weights stay off the device until the first `restore`.

    Off the device, a weight is kept only if it is still needed. That is all of them under an adapter. Otherwise it is
    the vision tower alone, which the actor does not send again if it is frozen.
    """

    def __init__(self, model: Any, device: str, takes_adapter: bool, sleeps: bool) -> None:
        self._model, self._device = model, device
        family = family_of(model.config)
        published = partial(family.published_name, model.config)  # the names under which the actor sends them
        self._weights = {published(name): value for name, value in model.state_dict(keep_vars=True).items()}
        self._needed = frozenset(() if takes_adapter else (published(name) for name, _ in model.named_parameters()))
        self._stale = set(self._needed)
        self._shapes = {weight: weight.shape for weight in model.parameters()}
        self.nbytes = sum(weight.nbytes for weight in self._shapes)
        tower = tower_weights(model)
        self._of_tower = frozenset(map(published, tower))
        self._on_host = {weight: weight.data for weight in (self._shapes if takes_adapter else tower.values())}
        self.is_released, self.is_whole = False, True
        if sleeps:
            self.release()
        model.to(device)

    def release(self) -> None:
        for weight in self._model.parameters():
            self._shapes.setdefault(weight, weight.shape)  # an adapter comes later
            weight.data = weight.new_empty(0)
        self.is_released, self.is_whole = True, False

    def restore(self) -> None:
        """A weight that was not kept holds garbage until the actor has sent it."""
        if self.is_released:
            for weight, shape in self._shapes.items():
                kept = self._on_host.get(weight)
                weight.data = weight.new_empty(shape) if kept is None else kept.to(self._device)
        self.is_released = False

    @torch.no_grad()
    def load(self, weights: Mapping[str, Tensor]) -> bool:
        """Returns whether the vision tower has changed."""
        has_changed = False
        for name, value in weights.items():
            weight = self._weights[name]
            if (kept := self._on_host.get(weight)) is not None:
                if torch.equal(kept, value.to(kept)):
                    continue
                self._on_host[weight], has_changed = value.to(kept, copy=True), True
            weight.copy_(value)
        self._stale -= weights.keys()
        return has_changed

    def adopt(self, weights: Mapping[str, Tensor]) -> bool:
        """Computes with these very tensors from now on. Returns whether the vision tower's are among them."""
        for name, value in weights.items():
            weight = self._weights[name]
            weight.data = value
            if weight in self._on_host:
                self._on_host[weight] = value
        self._stale -= weights.keys()
        return not self._of_tower.isdisjoint(weights)

    def load_adapter(self, config: Mapping[str, Any], weights: Mapping[str, Tensor]) -> bool:
        """Returns whether the adapter reaches into the vision tower."""
        load_adapter(self._model, config, weights)
        return not tower_modules(self._model).isdisjoint(map(module_of, weights))

    def finish_loading(self) -> None:
        """Call when the actor has sent a whole version."""
        if self._stale and self._stale != self._of_tower:
            raise RuntimeError(f"The actor sent no new weights for {sorted(self._stale)[:3]}.")
        self._stale, self.is_whole = set(self._needed), True
