"""Statistics over the entries that a mask keeps, and the KL estimate of the methods that mask an image."""

import math

import torch
from torch import Tensor


def minmax(values: Tensor, mask: Tensor, constant_within: float = 0.0) -> Tensor:
    """Along the last dimension, scaled to [0, 1]. A row whose range is at most `constant_within` becomes 0."""
    low = values.where(mask, math.inf).amin(-1, keepdim=True)
    span = values.where(mask, -math.inf).amax(-1, keepdim=True) - low
    return ((values - low) / span).where(mask & ~(span <= constant_within), 0)


def mean(values: Tensor, mask: Tensor) -> Tensor:
    """Over the last dimension, which stays with a size of 1. It is 0 for an empty row."""
    return values.where(mask, 0).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp(min=1)


def share(fraction: float, mask: Tensor) -> Tensor:
    """`fraction` of each row's count, rounded so that `ceil` and `floor` see 0.28 * 25 as 7."""
    return (fraction * mask.sum(-1, keepdim=True).double()).round(decimals=9)


def top(fraction: float, values: Tensor, mask: Tensor, ties: Tensor | None = None) -> Tensor:
    """Marks the largest `fraction` of each row's values, with the count rounded up.

    Of equal values the one with the larger `ties` wins, and by default the earlier one. Those that are equal in both
    stay together, so that their order does not matter.
    """
    if ties is None:
        ties = -torch.arange(values.shape[-1], device=values.device).expand_as(values)
    values, by_ties = values.where(mask, -math.inf), ties.argsort(descending=True)
    order = by_ties.gather(-1, values.gather(-1, by_ties).argsort(descending=True, stable=True))
    last = order.gather(-1, (share(fraction, mask).ceil().long() - 1).clamp(min=0))
    least = values.gather(-1, last)
    return mask & ((values > least) | ((values == least) & (ties >= ties.gather(-1, last))))


def k3(log_ratio: Tensor) -> Tensor:
    """e^d - d - 1, capped at 10. In float64, since the terms nearly cancel where two log-probs are close."""
    d = log_ratio.double().clamp(-20, 20)
    return (torch.expm1(d) - d).clamp(max=10)
