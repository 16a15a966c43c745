"""The meter of a signal that is written for the hidden states of one response."""

from collections.abc import Callable
from copy import copy
from typing import Self

import torch
from torch import Tensor

from verl_pepo.algorithm.tokens import Shard, TokenSet


class StateMeter:
    """Calls `reduce` with each layer's states of a response and of the image tokens before it, and keeps the mean."""

    def __init__(
        self, reduce: Callable[[Tensor, Tensor], Tensor], images: TokenSet, responses: TokenSet, shard: Shard | None
    ) -> None:
        self._reduce, self._images, self._shard = reduce, images, shard
        self._kept: list[Tensor] | None = None  # each layer's image states, for later passes
        self._given: list[Tensor] = []  # the same, from an earlier pass
        self._start(responses)

    def keep_images(self) -> None:
        self._kept = []

    def for_responses(self, responses: TokenSet) -> Self:
        later = copy(self)
        later._kept, later._given = None, self._kept or []
        later._start(responses)
        return later

    def _start(self, responses: TokenSet) -> None:
        self._responses, self._n_layers = responses, 0
        self._sum = torch.zeros(len(responses.rows), device=responses.rows.device)
        self._parts = []  # each response's tokens, with the indices of its image tokens
        for tokens in responses.by_response():
            its_images = self._images.rows == responses.rows[tokens.start]
            if not self._given:
                its_images &= self._images.positions < responses.positions[tokens.start]
            if its_images.any():
                self._parts.append((tokens, its_images.nonzero()[:, 0]))

    @torch.no_grad()
    def add_layer(self, states: Tensor) -> None:
        images = self._given[self._n_layers] if self._given else self._images.read(states, self._shard)
        if self._kept is not None:
            self._kept.append(images)
        responses = self._responses.read(states, self._shard)
        with torch.autocast(states.device.type, enabled=False):
            for tokens, its_images in self._parts:
                self._sum[tokens] += self._reduce(responses[tokens].float(), images[its_images].float())
        self._n_layers += 1

    def result(self) -> Tensor:
        return self._sum / self._n_layers
