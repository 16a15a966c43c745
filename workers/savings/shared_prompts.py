"""One micro-batch of a pass that shares prompts: a single sequence, in which each prompt stands at most once.

A response attends to its prompt and to itself, and keeps its own position ids. Its prompt is earlier in the sequence,
or an earlier micro-batch has left its keys and values in `PrefixCache`.

Covers every family, padded or packed, with or without fused kernels, LoRA and gradient checkpointing. Not Ulysses,
static batch shapes, or sliding-window attention.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.signals.base import Meter
from verl_pepo.workers.savings.attention import Spans


class NotSharing(RuntimeError):
    """The decoder ran, but not with our attention."""


class PrefixCache:
    """What the responses of later micro-batches need of some groups' prompts.

    The tensors are cut from the prompts' graph. The responses' gradients add up in them, in float32, and join that
    graph when its backward pass runs, after theirs.
    """

    def __init__(self) -> None:
        self.lengths: dict[int, int] = {}  # by group, in the order of the tensors
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}  # keys and values
        self.last_states = torch.empty(0)  # [groups, D], which predict each response's first token
        self.meters: Mapping[str, Meter] = {}  # which have seen the prompts' image tokens

    @staticmethod
    def cut(tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor
        leaf = tensor.detach().float().requires_grad_()
        tensor.register_hook(lambda grad: grad if leaf.grad is None else (grad + leaf.grad).to(grad.dtype))
        return leaf


class SharedMicroBatch:
    """A position is "packed" if it counts the tokens of the micro-batch's rows end to end, every prompt included.

    Args:
        groups: of each row. The rows of a group follow each other.
        held: if it is empty, only the prompts are computed, and fill it. If it is filled, only the responses are.
    """

    def __init__(self, micro_batch: TensorDict, groups: Sequence[int], held: PrefixCache | None = None) -> None:
        self.held = held
        self.has_prompts = not (held and held.lengths)
        self.has_responses = not (held and self.has_prompts)
        response_lengths = micro_batch["responses"].offsets().diff().tolist()
        lengths = micro_batch["input_ids"].offsets().diff().tolist()
        places = {group: place for place, group in enumerate(held.lengths if held else ())}
        # The parts are the held prompts, and then the sequence's prompts and responses.
        parts: list[int] = [*held.lengths.values()] if held else []
        reads: list[int | None] = []
        self.first_rows: list[int] = []  # whose prompts the micro-batch computes
        positions, computed = [], []
        end = len(places)  # `outputs` puts the held last states first
        for index, (group, length, n_response) in enumerate(zip(groups, lengths, response_lengths, strict=True)):
            n_prompt, is_first = length - n_response, group not in places
            if is_first:
                places[group], prompt = len(places), len(parts)
                self.first_rows.append(index)
                parts.append(n_prompt)
                reads.append(None)
                prompt_at, end = torch.arange(end, end + n_prompt), end + n_prompt
            elif not self.has_prompts:
                prompt, prompt_at = places[group], torch.full((n_prompt,), places[group])
            if n_computed := n_response * self.has_responses:
                parts.append(n_response)
                reads.append(prompt)
            positions += [prompt_at, torch.arange(end, end + n_response)]
            computed += [torch.full((n_prompt,), is_first), torch.full((n_response,), self.has_responses)]
            end += n_computed
        device = micro_batch["input_ids"].device
        self.spans = Spans(parts, reads, device)
        self.n_groups = len(places)
        self.positions = torch.cat(positions).to(device)  # among `outputs`, of each packed position
        self._computed = torch.cat(computed).to(device)
        self._places = torch.tensor([places[group] for group in groups], device=device)
        self._prompts = dict(zip(places, parts, strict=False))
        self._layers_run = 0

    def shorten(self, packed: Tensor) -> Tensor:
        """[..., packed positions] to [..., the sequence]."""
        return packed[..., self._computed]

    def relocate(self, tokens: TokenSet) -> TokenSet:
        """Moves tokens from packed positions to the sequence, where a group is one row.

        Tokens that are not in it are left out.
        """
        kept = self._computed[tokens.positions]
        before = 0 if self.has_prompts else self.n_groups
        return TokenSet(self.positions[tokens.positions[kept]] - before, self._places[tokens.rows[kept]])

    def outputs(self, states: Tensor) -> Tensor:
        """Takes the decoder's [sequence, D], and returns all the states that `positions` counts."""
        if not self.held:
            return states
        if not self.has_prompts:
            return torch.cat([self.held.last_states.to(states.dtype), states])
        last = states[torch.tensor([*self._prompts.values()], device=states.device).cumsum(0) - 1]
        self.held.lengths, self.held.last_states = self._prompts, self.held.cut(last)
        return last

    def keys_and_values(self, layer: int, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """Takes one layer's, [sequence, heads, size] each, and returns those of all the parts of `spans`."""
        self._layers_run += 1
        if self.held and not self.has_prompts:
            held_key, held_value = self.held.layers[layer]
            return torch.cat([held_key, key]), torch.cat([held_value, value])
        if self.held and layer not in self.held.layers:  # gradient checkpointing runs a layer again
            self.held.layers[layer] = self.held.cut(key), self.held.cut(value)
        return key, value

    @contextmanager
    def attending(self, decoder: Any) -> Iterator[None]:
        """Gives the decoder this micro-batch as an argument, so that gradient checkpointing hands it to each layer
        again.
        """
        with decoder.register_forward_pre_hook(
            lambda _, args, kwargs: (args, kwargs | {"shared": self}), with_kwargs=True
        ):
            yield
        if self._layers_run != len(decoder.layers):
            raise NotSharing("another library has replaced the decoder's attention")
