"""VGPO (arXiv 2604.09349): favour tokens that are close to the image, late ones most, and responses with many."""

import math

import torch
from torch import Tensor

from verl_pepo.algorithm import masked
from verl_pepo.methods.base import Method, weight_spread
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.similarity import Similarity

# Scores in a group that differ by less are equal. Scaling them to [0, 1] would turn rounding errors into factors.
_EQUAL_SCORES = 1e-3


class Vgpo(Method):
    estimators = ("vgpo",)
    section = "vgpo"

    boost: float = option(0.3, "How much the score of a boosted last token is raised.", ge=0)
    tail: float = option(0.5, "The share of a response, from its end, in which tokens can be boosted.", gt=0, le=1)
    boosted_fraction: float = option(0.2, "The share of those tokens that is boosted.", gt=0, le=1)
    token_factor: bool = option(True, "Whether a response's tokens are weighted against each other.")
    response_factor: bool = option(True, "Whether a group's responses are weighted against each other.")

    def signals(self) -> list[Signal]:
        return [Similarity(first_layer=-1, measure="centroid")]

    def weights(self, step: Step) -> Tensor:
        mask = step.mask & step.has_picture.unsqueeze(1)
        focus = masked.minmax(self.boosted(step.similarity.double(), mask), mask)
        weights = torch.ones_like(focus)
        if self.token_factor:
            weights *= (1 + focus - masked.mean(focus, mask)).clamp(0.1, 2)
        if self.response_factor:
            same_group = (step.groups.unsqueeze(1) == step.groups.unique()).T & mask.any(1)  # [groups, B]
            scores = masked.minmax(focus.sum(1), same_group, _EQUAL_SCORES)
            centred = (scores - masked.mean(scores, same_group)).where(same_group, 0).sum(0)
            weights *= (1 + centred).clamp(0.9, 2).unsqueeze(1)
        return weights

    def boosted(self, cosines: Tensor, mask: Tensor) -> Tensor:
        """The highest of a response's tail are raised, the more the later they come."""
        x = cosines - cosines.where(mask, 0).min().clamp(max=0)
        place, length = mask.cumsum(1) - 1, mask.sum(1, keepdim=True)
        in_tail = mask & (place >= masked.share(1 - self.tail, mask).floor())
        count = masked.share(self.boosted_fraction, in_tail).floor().clamp(min=1).long()
        threshold = x.where(in_tail, -math.inf).sort(descending=True).values.gather(1, count - 1)
        return x * (1 + self.boost * (in_tail & (x >= threshold)) * place / (length - 1).clamp(min=1))

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        return weight_spread("vgpo", weights, step.mask)

    def check(self) -> None:
        self.require("token_factor", self.token_factor or self.response_factor, "true when response_factor is false")

    def unused(self) -> dict[str, str]:
        return {} if self.boost else dict.fromkeys(("tail", "boosted_fraction"), "boost")
