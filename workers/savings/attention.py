"""The decoder's attention while prompts are shared.

It takes one call a layer to a variable-length kernel, flash-attn's or the one built into torch, or else a call for each
prompt and response.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cached_property
from itertools import accumulate
from types import MethodType
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.bias import causal_lower_right
from torch.nn.attention.varlen import varlen_attn
from transformers import AttentionInterface
from transformers.modeling_flash_attention_utils import _flash_attention_forward

if TYPE_CHECKING:
    from verl_pepo.workers.savings.shared_prompts import SharedMicroBatch

_ATTENTION = "pepo_shared_prompts"
BUILT_IN, SPAN_BY_SPAN = "torch's variable-length kernel", "a call for each sequence"


class Spans:
    """Who attends to whom.

    Args:
        parts: the lengths of the prompts and responses that have keys. The last `len(reads)` also have queries.
        reads: for each of those, the part that it reads before itself, if any.
    """

    def __init__(self, parts: Sequence[int], reads: Sequence[int | None], device: torch.device) -> None:
        self.parts, self.queries, self._device = list(parts), list(parts[len(parts) - len(reads) :]), device
        querying = range(len(parts) - len(reads), len(parts))
        self.keys = [[part] if read is None else [read, part] for read, part in zip(reads, querying, strict=True)]
        self._masks: dict[tuple[int, int], Tensor] = {}

    def mask(self, queries: int, keys: int, repeats: int, dtype: torch.dtype) -> Tensor:
        """[repeats * queries, keys]: what hides the later keys from each query. All layers use the same one."""
        if (queries, keys) not in self._masks:
            later = torch.full((queries, keys), -torch.inf, dtype=dtype, device=self._device).triu(keys - queries + 1)
            self._masks[queries, keys] = later.repeat(repeats, 1)
        return self._masks[queries, keys]

    @cached_property
    def key_index(self) -> Tensor:
        """The positions of the keys that each span of queries reads, end to end."""
        positions = torch.arange(sum(self.parts)).split(self.parts)
        return torch.cat([positions[part] for parts in self.keys for part in parts]).to(self._device)

    @cached_property
    def bounds(self) -> dict[str, Any]:
        lengths = {"q": self.queries, "k": [sum(self.parts[part] for part in parts) for parts in self.keys]}
        return {f"max_length_{side}": max(sizes) for side, sizes in lengths.items()} | {
            f"cu_seq_lens_{side}": torch.tensor([0, *accumulate(sizes)], dtype=torch.int32, device=self._device)
            for side, sizes in lengths.items()
        }


class SharingAttention:
    """Build it before FSDP wraps the decoder's layers. `forward` is the family's `attention_forward`."""

    def __init__(self, decoder: Any, forward: Callable | None) -> None:
        AttentionInterface.register(_ATTENTION, _attend)
        self._layers, self._forward = [layer.self_attn for layer in decoder.layers], forward
        self._owners = [decoder, *self._layers]
        self._config = copy(decoder.config)  # the model's own is saved with its checkpoints
        loaded = decoder.config._attn_implementation
        self._config._attn_implementation = _ATTENTION
        self.use(loaded if "flash" in loaded else SPAN_BY_SPAN)

    @property
    def kernel(self) -> str:
        """BUILT_IN, SPAN_BY_SPAN, or Transformers' name for the flash-attn that the model was loaded with."""
        return self._config.sharing_kernel

    def use(self, kernel: str) -> None:
        self._config.sharing_kernel = kernel

    def suits_built_in(self, device: torch.device, dtype: torch.dtype) -> bool:
        """Whether torch has its kernel for this model here. It takes 16 bits, and has no dropout."""
        size = self._layers[0].head_dim
        has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key(
            "aten::_flash_attention_forward", device.type.upper()
        )
        fits = dtype.itemsize == 2 and size % 8 == 0 and size <= 256 and not self._config.attention_dropout
        return self.kernel == SPAN_BY_SPAN and has_kernel and fits

    @torch.enable_grad()
    def built_in_error(self, device: torch.device, dtype: torch.dtype) -> float:
        """The largest relative error of torch's kernel in the output and the gradients, for a prompt and two responses.

        It runs outside the model, where a kernel that raises leaves FSDP as it was.
        """
        spans, size = Spans([150, 70, 1], [None, 0, 0], device), self._layers[0].head_dim
        heads, stream = self._config.num_attention_heads, torch.Generator().manual_seed(0)
        counts = heads, self._config.num_key_value_heads, self._config.num_key_value_heads, heads
        *states, upstream = (torch.randn(sum(spans.parts), n, size, generator=stream).to(device, dtype) for n in counts)

        def results(attend: Callable, precision: torch.dtype) -> list[Tensor]:
            inputs = [tensor.detach().to(precision).requires_grad_() for tensor in states]
            output = attend(*inputs, spans, size**-0.5)
            return [output.detach(), *torch.autograd.grad(output, inputs, upstream[None].to(precision))]

        pairs = zip(results(_built_in, dtype), results(_span_by_span, torch.float32), strict=True)
        return float(torch.stack([(found - exact).norm() / exact.norm() for found, exact in pairs]).max())

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Within this block the decoder runs only in a `SharedMicroBatch`. Backward passes belong inside it too."""
        configs = [owner.config for owner in self._owners]
        for owner in self._owners:
            owner.config = self._config
        if self._forward:
            for layer in self._layers:
                layer.forward = MethodType(self._forward, layer)
        try:
            yield
        finally:
            for owner, config in zip(self._owners, configs, strict=True):
                owner.config = config
            for layer in self._layers if self._forward else ():
                del layer.forward


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: None,
    *,
    shared: "SharedMicroBatch",
    scaling: float,
    dropout: float = 0.0,
    **_: Any,
) -> tuple[Tensor, None]:
    """[1, heads, sequence, size] each, to [1, sequence, heads, size]."""
    query, key, value = (states.squeeze(0).transpose(0, 1) for states in (query, key, value))
    query = query.to(value.dtype)  # under autocast the rotary embedding may have widened it
    key, value = shared.keys_and_values(module.layer_idx, key, value)
    if (kernel := module.config.sharing_kernel) == BUILT_IN:
        return _built_in(query, key, value, shared.spans, scaling), None
    if kernel == SPAN_BY_SPAN:
        return _span_by_span(query, key, value, shared.spans, scaling, dropout), None
    return _flash_attn(query, key, value, shared.spans, scaling, dropout, kernel), None


def _built_in(query: Tensor, key: Tensor, value: Tensor, spans: Spans, scale: float) -> Tensor:
    """FlashAttention 2 as torch ships it. Its interface promises no grouped heads, so they are repeated."""
    repeats = query.shape[1] // key.shape[1]
    key, value = (_for_each_span(states, spans, query.dtype).repeat_interleave(repeats, 1) for states in (key, value))
    bounds = [spans.bounds[name] for name in ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k")]
    output: Any = varlen_attn(query.contiguous(), key, value, *bounds, scale=scale, window_size=(-1, 0))
    return output[None]


def _for_each_span(states: Tensor, spans: Spans, dtype: torch.dtype) -> Tensor:
    """The keys or values that each span reads, through float32, in which the gradients of a prompt's copies add up."""
    return states.float().index_select(0, spans.key_index).to(dtype)


def _flash_attn(
    query: Tensor, key: Tensor, value: Tensor, spans: Spans, scale: float, dropout: float, kernel: str
) -> Tensor:
    """One call. With fewer queries than keys, FlashAttention 2.1 and later align a causal mask at the last of each."""
    key, value = (_for_each_span(states, spans, query.dtype)[None] for states in (key, value))
    options = {"dropout": dropout, "softmax_scale": scale, "attn_implementation": kernel} | spans.bounds
    return _flash_attention_forward(query[None], key, value, None, len(query), is_causal=True, **options)


def _span_by_span(query: Tensor, key: Tensor, value: Tensor, spans: Spans, scale: float, dropout: float = 0) -> Tensor:
    keys, values = (states.split(spans.parts) for states in (key, value))
    outputs = []
    for q, parts in zip(query.split(spans.queries), spans.keys, strict=True):
        k, v = (torch.cat([states[part] for part in parts]).to(q.dtype) for states in (keys, values))
        q, k, v = (states.transpose(0, 1)[None] for states in (q, k, v))
        outputs.append(_one_span(q, k, v, spans, scale, dropout))
    return torch.cat([output.transpose(1, 2) for output in outputs], dim=1)


def _one_span(query: Tensor, key: Tensor, value: Tensor, spans: Spans, scale: float, dropout: float) -> Tensor:
    """[1, heads, tokens, size] each. The queries are those of the last keys."""
    (_, heads, queries, size), (_, key_heads, keys, _) = query.shape, key.shape
    if query.is_cuda or queries == keys:  # these kernels need no mask, but not all of them take grouped heads
        key, value = (states.repeat_interleave(heads // key_heads, 1) for states in (key, value))
        return F.scaled_dot_product_attention(
            query, key, value, causal_lower_right(queries, keys), dropout, scale=scale
        )
    # The heads that share their keys stand in for one longer sequence, for which the CPU's kernel is faster.
    stacked, mask = query.reshape(1, key_heads, -1, size), spans.mask(queries, keys, heads // key_heads, query.dtype)
    return F.scaled_dot_product_attention(stacked, key, value, mask, dropout, scale=scale).reshape(query.shape)
