"""Decoding a token without copying the keys and values before it, which Transformers does twice in each layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AttentionInterface, AttentionMaskInterface, DynamicCache
from transformers.cache_utils import DynamicLayer
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

_ATTENTION = "pepo_decoding"
_SPARE_TOKENS = 64


class _PreallocatedLayer(DynamicLayer):
    """Its keys and values are the start of longer tensors, so that a new token is written in place."""

    keys: Tensor
    values: Tensor
    _room: tuple[Tensor, ...] = ()

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if not (start := self.get_seq_length()):
            return super().update(key_states, value_states, *args, **kwargs)
        end = start + key_states.shape[2]
        if not self._room or self._room[0].shape[2] < end:
            self._room = tuple(F.pad(old, (0, 0, 0, end - start + _SPARE_TOKENS)) for old in (self.keys, self.values))
        for room, new in zip(self._room, (key_states, value_states), strict=True):
            room[:, :, start:end] = new
        self.keys, self.values = (room[:, :, :end] for room in self._room)
        return self.keys, self.values

    def batch_select_indices(self, indices: Tensor) -> None:
        if not self._room:
            return super().batch_select_indices(indices)
        self._room = tuple(room[indices] for room in self._room)
        self.keys, self.values = (room[:, :, : self.get_seq_length()] for room in self._room)


def _attend(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, **options: Any) -> tuple:
    """For one token, the heads that share their keys stand in for a sequence of queries."""
    rows, heads, tokens, size = query.shape
    if tokens > 1:
        return sdpa_attention_forward(module, query, key, value, mask, **options)
    grouped = query.reshape(rows, key.shape[1], -1, size)
    output = F.scaled_dot_product_attention(grouped, key, value, mask, scale=options.get("scaling"))
    return output.reshape(rows, 1, heads, -1), None


AttentionInterface.register(_ATTENTION, _attend)
AttentionMaskInterface.register(_ATTENTION, sdpa_mask)


def append_rows(cache: DynamicCache, more: DynamicCache) -> None:
    """Adds the rows of `more`, which has read prompts of the same padded length."""
    for layer, other in zip(cache.layers, more.layers, strict=True):
        layer.keys, layer.values = torch.cat([layer.keys, other.keys]), torch.cat([layer.values, other.values])


@contextmanager
def decoding(decoder: Any) -> Iterator[DynamicCache]:
    """An empty cache, for use within this block. Sliding windows and attentions other than SDPA stay as they are."""
    cache = DynamicCache(config=decoder.config)
    cache.layers = [_PreallocatedLayer() if type(layer) is DynamicLayer else layer for layer in cache.layers]
    attention = decoder.config._attn_implementation
    decoder.config._attn_implementation = _ATTENTION if attention == "sdpa" else attention
    try:
        yield cache
    finally:
        decoder.config._attn_implementation = attention
