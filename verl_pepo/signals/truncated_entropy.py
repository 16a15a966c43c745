"""The entropy of the likeliest tokens alone."""

import torch
from torch import Tensor

from verl_pepo.signals.base import Predictions, Signal


class TruncatedEntropy(Signal):
    """Over the fewest tokens that hold `top_p` of the probability, renormalised. It is 0 where one token does."""

    name = "truncated_entropy"

    top_p: float = 0.95

    def __post_init__(self) -> None:
        if not 0 < self.top_p <= 1:
            raise ValueError(f"top_p must be above 0 and at most 1, not {self.top_p!r}")

    def from_predictions(self, predictions: Predictions) -> Tensor:
        ordered = predictions.log_probs.exp().sort(descending=True).values
        kept = ordered.where(ordered.cumsum(-1) - ordered < self.top_p, 0)
        return torch.special.entr(kept / kept.sum(-1, keepdim=True)).sum(-1)
