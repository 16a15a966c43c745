"""The decoder runs once over a prompt that successive rows of a micro-batch share.

The micro-batch becomes one sequence: a prompt, each of its responses, the next prompt, and so on. A response attends to
its prompt and to itself, and keeps its own position ids. This replaces the decoder's attention kernel with PyTorch's.

Covers every family, padded or packed, with or without fused kernels, LoRA and gradient checkpointing. Not Ulysses,
static or dynamic batch shapes, or sliding-window attention.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from types import MethodType
from typing import Any

import torch
import torch.nn.functional as F
from tensordict import TensorDict
from torch import Tensor, nn
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface

from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.workers.savings.pictures import RowPictures

_ATTENTION = "pepo_shared_prompts"


def install(decoder: Any, attention_forward: Callable | None) -> None:
    """From here on, `decoder` runs only within `SharedPrompts.attending`."""
    AttentionInterface.register(_ATTENTION, _attend)
    config = copy(decoder.config)  # the model's own is saved with its checkpoints
    config._attn_implementation = _ATTENTION
    decoder.config = config
    for layer in decoder.layers:
        layer.self_attn.config = config
        if attention_forward:
            layer.self_attn.forward = MethodType(attention_forward, layer.self_attn)


class SharedPrompts:
    """One micro-batch's sequence. "Packed" positions count the tokens of its rows end to end, every prompt included."""

    def __init__(self, micro_batch: TensorDict, pictures: Sequence[RowPictures], image_token_id: int) -> None:
        ids, device = micro_batch["input_ids"].values().cpu(), micro_batch["input_ids"].device
        lengths = micro_batch["input_ids"].offsets().diff().tolist()
        response_lengths = micro_batch["responses"].offsets().diff().tolist()
        self.spans: list[tuple[int, bool]] = []  # the length of each part of the sequence, and whether it is a prompt
        self.first_rows: list[int] = []  # of each group
        self.layers_run = 0
        positions, groups, computed = [], [], []
        end, last = 0, None
        for index, (row, n_response) in enumerate(zip(ids.split(lengths), response_lengths, strict=True)):
            prompt, response = row.split([len(row) - n_response, n_response])
            # The features of a picture that comes within a response belong to that row alone.
            alone = pictures[index].has_video or bool((response == image_token_id).any())
            identity = object() if alone else (prompt.numpy().tobytes(), pictures[index].key)
            is_first, last = identity != last, identity
            if is_first:
                self.first_rows.append(index)
                self.spans.append((len(prompt), True))
                prompt_at, end = torch.arange(end, end + len(prompt)), end + len(prompt)
            self.spans.append((n_response, False))
            positions += [prompt_at, torch.arange(end, end + n_response)]
            computed += [torch.full_like(prompt, is_first), torch.ones_like(response)]
            groups.append(len(self.first_rows) - 1)
            end += n_response
        self.positions = torch.cat(positions).to(device)  # in the sequence, of each packed position
        self.saved_fraction = 1 - end / len(ids)
        self._computed = torch.cat(computed).bool().to(device)
        self._groups = torch.tensor(groups, device=device)

    def shorten(self, packed: Tensor) -> Tensor:
        """[..., packed positions] to [..., the sequence]."""
        return packed[..., self._computed]

    def relocate(self, tokens: TokenSet) -> TokenSet:
        """From packed positions to the sequence, where a group is one row and has its prompt once."""
        once = self._computed[tokens.positions]
        return TokenSet(self.positions[tokens.positions[once]], self._groups[tokens.rows[once]])

    @contextmanager
    def attending(self, decoder: Any) -> Iterator[None]:
        """As an argument, so that gradient checkpointing hands it to each layer again."""
        with decoder.register_forward_pre_hook(
            lambda _, args, kwargs: (args, kwargs | {"shared": self}), with_kwargs=True
        ):
            yield
        if self.layers_run != len(decoder.layers):
            raise RuntimeError(
                "Another library has replaced the decoder's attention, so responses would see each other. Set "
                "actor_rollout_ref.savings.shared_prompts=false."
            )


def _attend(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: None,
    *,
    shared: SharedPrompts,
    scaling: float,
    dropout: float = 0.0,
    **_: Any,
) -> tuple[Tensor, None]:
    """[1, heads, sequence, size] each, to [1, sequence, heads, size]."""
    shared.layers_run += 1
    # Not every kernel takes grouped heads, and under autocast the rotary embedding may have widened the type.
    repeats, dtype = query.shape[1] // key.shape[1], value.dtype
    query, key, value = (
        query.to(dtype),
        key.to(dtype).repeat_interleave(repeats, 1),
        value.repeat_interleave(repeats, 1),
    )
    lengths = [length for length, _ in shared.spans]
    parts = (states.split(lengths, dim=2) for states in (query, key, value))
    outputs = []
    for (length, is_prompt), q, k, v in zip(shared.spans, *parts, strict=True):
        if is_prompt:
            prompt_k, prompt_v = k, v
        elif length:
            k, v = torch.cat([prompt_k, k], dim=2), torch.cat([prompt_v, v], dim=2)
        else:
            continue
        mask = causal_lower_right(length, k.shape[2])
        outputs.append(F.scaled_dot_product_attention(q, k, v, mask, dropout, scale=scaling).transpose(1, 2))
    return torch.cat(outputs, dim=1), None
