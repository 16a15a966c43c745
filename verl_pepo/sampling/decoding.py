"""The keys and values of responses that are being sampled, and the attention that reads them.

A prompt's are kept and read once for all its responses. Each response has a place of its own for the rest, at its own
length, so responses can join and leave between any two tokens.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AttentionInterface, DynamicCache

_ATTENTION = "pepo_decoding"
_SPARE_TOKENS = 64

Layer = tuple[Tensor, ...]  # keys and values, [prompts or places, key heads, tokens, size] each


class DecodingCache:
    def __init__(self) -> None:
        self.prompt_lengths: list[int] = []
        self.prompts: list[Layer] = []  # padded on the left
        self.responses: dict[int, Layer] = {}  # by layer, with room to spare

    def add_prompts(self, read: DynamicCache, lengths: Sequence[int]) -> None:
        """Takes the keys and values out of `read`, which has read prompts of these lengths, padded on the left."""
        self.prompt_lengths += lengths
        width = max(self.prompt_lengths)
        for index in range(len(read.layers)):
            layer = read.layers.pop(0)
            added = tuple(_with_width(states, width) for states in (layer.keys, layer.values))
            if index == len(self.prompts):
                self.prompts.append(added)
            else:
                pairs = zip(self.prompts[index], added, strict=True)
                self.prompts[index] = tuple(torch.cat([_with_width(old, width), new]) for old, new in pairs)

    def keep_prompts(self, kept: list[int]) -> None:
        self.prompt_lengths = [self.prompt_lengths[index] for index in kept]
        width = max(self.prompt_lengths, default=0)
        for index, layer in enumerate(self.prompts):
            self.prompts[index] = tuple(_with_width(states[kept], width) for states in layer)

    def move(self, source: int, target: int, length: int) -> None:
        """Moves a response with this many cached tokens to another place."""
        for layer in self.responses.values():
            for states in layer:
                states[target, :, :length] = states[source, :, :length]

    @contextmanager
    def decoding(self, decoder: Any, prompts: Sequence[int], lengths: Sequence[int]) -> Iterator[None]:
        """Within this block the decoder takes one token for each of the first places, and no mask or cache.

        Args:
            prompts: the index of each response's prompt.
            lengths: the tokens of each response that are cached already.
        """
        step, attention = _Step(self, prompts, lengths), decoder.config._attn_implementation
        decoder.config._attn_implementation = _ATTENTION
        try:
            with decoder.register_forward_pre_hook(
                lambda _, args, kwargs: (args, kwargs | {"step": step}), with_kwargs=True
            ):
                yield
        finally:
            decoder.config._attn_implementation = attention
        if step.layers_run != len(self.prompts):
            raise RuntimeError("Some of the model's layers do not use Transformers' attention interface.")


class _Step:
    """One token of each response. To read a prompt, its responses take seats in one matrix of queries."""

    def __init__(self, cache: DecodingCache, prompts: Sequence[int], lengths: Sequence[int]) -> None:
        self._cache, self._longest, self.layers_run = cache, max(lengths) + 1, 0
        taken, seats = Counter[int](), []
        for prompt in prompts:
            seats.append(taken[prompt])
            taken[prompt] += 1
        keys = cache.prompts[0][0]
        self._width, self._places = keys.shape[2], torch.arange(len(prompts), device=keys.device)
        columns = [prompts, seats, lengths, [cache.prompt_lengths[prompt] for prompt in prompts]]
        self._prompts, self._seats, self._lengths, prompt_lengths = torch.tensor(columns, device=keys.device)
        self._seated = self._places.new_zeros(len(keys), max(taken.values()))  # an empty seat repeats the first place
        self._seated[self._prompts, self._seats] = self._places
        # [places, 1, 1, the prompt's keys and then the response's]: how many tokens back each key is.
        positions = torch.arange(-self._width, self._longest, device=keys.device)
        self._distances = (self._lengths[:, None] - positions)[:, None, None]
        self._unseen = (self._distances < 0) | (positions < -prompt_lengths[:, None, None, None])

    def attend(self, layer: int, query: Tensor, key: Tensor, value: Tensor, scale: float, window: int | None) -> Tensor:
        """[places, heads, 1, size] each, to [places, 1, heads, size]."""
        self.layers_run += 1
        (prompt_keys, prompt_values), (keys, values) = self._cache.prompts[layer], self._written(layer, key, value)
        # The heads that share their keys stand in for a sequence of queries.
        queries = query.reshape(len(query), key.shape[1], -1, query.shape[-1])
        scores = torch.cat([self._by_place(_scores(self._by_prompt(queries), prompt_keys)), _scores(queries, keys)], -1)
        unseen = self._unseen | (self._distances >= window) if window else self._unseen
        shares = scores.mul_(scale).masked_fill_(unseen, -math.inf).softmax(-1).to(values.dtype)
        of_prompt, of_response = shares.split([self._width, self._longest], -1)
        output = self._by_place(self._by_prompt(of_prompt) @ prompt_values) + of_response @ values
        return output.reshape(len(query), 1, query.shape[1], -1)

    def _written(self, layer: int, *new: Tensor) -> Layer:
        """Writes the new keys and values in place, and returns all that the responses have."""
        rooms = self._cache.responses.get(layer) or tuple(states[:0, :, :0] for states in new)
        places, tokens = len(self._places) - rooms[0].shape[0], self._longest - rooms[0].shape[2]
        if places > 0 or tokens > 0:
            padding = (0, 0, 0, tokens + _SPARE_TOKENS if tokens > 0 else 0, 0, 0, 0, max(places, 0))
            rooms = self._cache.responses[layer] = tuple(F.pad(room, padding) for room in rooms)
        for room, states in zip(rooms, new, strict=True):
            room[self._places, :, self._lengths] = states[:, :, 0]
        return tuple(room[: len(self._places), :, : self._longest] for room in rooms)

    def _by_prompt(self, values: Tensor) -> Tensor:
        """[places, key heads, queries, N] to [prompts, key heads, seats * queries, N]."""
        return values[self._seated].transpose(1, 2).flatten(2, 3)

    def _by_place(self, values: Tensor) -> Tensor:
        return values.unflatten(2, (self._seated.shape[1], -1))[self._prompts, :, self._seats]


def _scores(queries: Tensor, keys: Tensor) -> Tensor:
    """In float32, as the fused kernels have them. Qwen's scores are too large for 16 bits."""
    if keys.is_cuda and keys.dtype != torch.float32:
        scores = torch.bmm(queries.flatten(0, 1), keys.flatten(0, 1).mT, out_dtype=torch.float32)
        return scores.unflatten(0, keys.shape[:2])
    return queries.float() @ keys.float().mT


def _with_width(states: Tensor, width: int) -> Tensor:
    """Pads or cuts on the left."""
    return F.pad(states, (0, 0, width - states.shape[2], 0))


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: None,
    *,
    step: _Step,
    scaling: float,
    sliding_window: int | None = None,
    **_: Any,
) -> tuple[Tensor, None]:
    return step.attend(module.layer_idx, query, key, value, scaling, sliding_window), None


AttentionInterface.register(_ATTENTION, _attend)
