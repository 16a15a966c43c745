"""Log-probs, entropy and their gradient from the hidden states, with the logits of a few words at a time.

The chunks divide the vocabulary and not the tokens. So each pass reads the output layer's weights once, and each row of
their gradient comes from a single product. The backward pass computes each chunk's logits again.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# A GPU needs large chunks to be busy, and a CPU is fastest with chunks that stay in its cache.
CHUNK_LOGITS = {"cuda": 1 << 25, "cpu": 1 << 21}
CHUNK_BYTES = 8  # for each of those logits: two float32 tensors
_ALIGNMENT = 64  # words, for the matrix kernels


class Targets(NamedTuple):
    labels: Tensor  # the token that each position predicts
    temperature: Tensor  # of each position
    with_entropy: bool


class ChunkedHead:
    """Takes over a linear output layer. FSDP still gathers the layer's weights, since the layer is still called.

    While there are `targets`, the model's `logits` are a pair: each position's log-prob, and its entropy or None.
    The layer's `forward` itself still gives logits.
    """

    targets: Targets | None = None

    def __init__(self, layer: nn.Linear) -> None:
        layer.forward = partial(_forward, layer)  # type: ignore[method-assign]
        layer.register_forward_pre_hook(lambda _, args, kwargs: (args, {"targets": self.targets}), with_kwargs=True)


def _forward(layer: nn.Linear, states: Tensor, targets: Targets | None = None) -> Any:
    if targets is None:
        return F.linear(states, layer.weight, layer.bias)
    with torch.autocast(states.device.type, enabled=False):
        scores = _Scores.apply(states.flatten(0, -2).to(layer.weight.dtype), layer.weight, layer.bias, targets)
    return tuple(None if values is None else values.view(states.shape[:-1]) for values in scores)


class _Scores(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, weight: Tensor, bias: Tensor | None, targets: Targets) -> tuple:
        chosen = states.new_zeros(len(states), dtype=torch.float32)
        peaks, masses, moments = [], [], []
        for words, logits in _chunks(states, weight, bias, targets):
            columns, is_inside = _places(targets.labels, words)
            chosen = logits.gather(1, columns)[:, 0].where(is_inside, chosen)
            peaks.append(logits.amax(1))
            odds = logits.sub_(peaks[-1][:, None]).exp()
            masses.append(odds.sum(1))
            if targets.with_entropy:
                moments.append(odds.mul_(logits).sum(1))
            del logits, odds
        # Everything is relative to a token's top logit, so that no two large numbers are subtracted.
        peak, mass = torch.stack(peaks), torch.stack(masses)
        top = peak.amax(0)
        below = peak - top
        total = (below.exp() * mass).sum(0)
        entropy = None
        if targets.with_entropy:
            entropy = total.log() - (below.exp() * (torch.stack(moments) + below * mass)).sum(0) / total
        ctx.targets = targets
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(states, weight, bias, top + total.log(), entropy)
        return chosen - top - total.log(), entropy

    @staticmethod
    def backward(ctx: Any, of_log_probs: Tensor | None, of_entropy: Tensor | None) -> tuple:
        """A log-prob's derivative by the logits is onehot - p, and the entropy's is -p * (log p + entropy)."""
        states, weight, bias, normaliser, entropy = ctx.saved_tensors
        labels, temperature, _ = ctx.targets
        upstream = (torch.zeros_like(normaliser) if of_log_probs is None else of_log_probs) / temperature
        of_states = torch.zeros_like(states, dtype=torch.float32)
        of_weight = torch.empty_like(weight) if ctx.needs_input_grad[1] else None
        of_bias = torch.empty_like(bias) if ctx.needs_input_grad[2] else None
        for words, logits in _chunks(states, weight, bias, ctx.targets):
            logits.sub_(normaliser[:, None])
            if of_entropy is None:
                of_logits = logits.exp_().mul_(-upstream[:, None])
            else:
                of_logits = logits.exp()
                logits.add_(entropy[:, None]).mul_((-of_entropy / temperature)[:, None]).sub_(upstream[:, None])
                of_logits.mul_(logits)
            del logits
            columns, is_inside = _places(labels, words)
            of_logits = of_logits.scatter_add_(1, columns, (upstream * is_inside)[:, None]).to(weight.dtype)
            of_states += of_logits @ weight[words]
            if of_weight is not None:
                of_weight[words] = of_logits.T @ states
            if of_bias is not None:
                of_bias[words] = of_logits.sum(0)
            del of_logits
        return of_states.to(states.dtype), of_weight, of_bias, None


def _chunks(states: Tensor, weight: Tensor, bias: Tensor | None, targets: Targets) -> Iterator[tuple[slice, Tensor]]:
    """Yields each range of words with its logits, in float32 and divided by the temperature."""
    size = max(CHUNK_LOGITS[states.device.type] // max(len(states), 1) // _ALIGNMENT, 1) * _ALIGNMENT
    for start in range(0, len(weight), size):
        words = slice(start, min(start + size, len(weight)))
        offset = None if bias is None else bias[words]
        yield words, F.linear(states, weight[words], offset).float().div_(targets.temperature[:, None])


def _places(labels: Tensor, words: slice) -> tuple[Tensor, Tensor]:
    """Returns each label's column in a chunk, and whether the label is in that chunk at all."""
    columns = labels.clamp(words.start, words.stop - 1)
    return (columns - words.start)[:, None], columns == labels
