"""VPPO (arXiv 2510.09285): train on the tokens that depend most on the image, and favour responses that do."""

import torch
from torch import Tensor

from verl_pepo.algorithm import masked
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Signals, Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.log_probs import MaskedLogProbs


class Vppo(Method):
    estimators = ("vppo",)
    section = "vppo"

    fraction: float = option(0.4, "The share of a response's tokens that keep their advantage.", gt=0, le=1)
    min_factor: float = option(0.9, "The factor for the response that depends least on its image.", gt=0, le=1)
    entropy_penalty: float = option(0.06, "The coefficient of the negated log-prob in the loss.", ge=0)
    mask_probability: float = option(0.5, "The probability that a tile is black.", gt=0, le=1)
    mask_tile: int = option(14, "The side of a tile in pixels.", gt=0)

    def signals(self) -> list[Signal]:
        return [MaskedLogProbs(self.mask_probability, self.mask_tile, per_response=True, after_resizing=True)]

    def weights(self, step: Step) -> Tensor:
        """A weight of 0 takes a token out of the clipped loss, and leaves it in the count that divides the loss."""
        dependence = _dependence(step)
        weights = masked.top(self.fraction, dependence, step.mask) * self.factors(dependence, step).unsqueeze(1)
        return weights.where(step.has_picture.unsqueeze(1), 1)

    def factors(self, dependence: Tensor, step: Step) -> Tensor:
        """[B], with a mean of 1 over the step's responses that have an image."""
        counted = step.has_picture & step.mask.any(1)
        z = masked.minmax(masked.mean(dependence, step.mask).squeeze(1), counted, constant_within=1e-6)
        if not z.any():
            return torch.ones_like(z)
        return self.min_factor + (1 - self.min_factor) * z / masked.mean(z, counted)

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        return {"entropy": -self.entropy_penalty * log_probs}

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        if not (with_image := step.mask & step.has_picture.unsqueeze(1)).any():
            return {}
        return {
            "vppo/dependence_mean": float(_dependence(step)[with_image].mean()),
            "vppo/kept_fraction": float((weights[with_image] > 0).float().mean()),
            "vppo/factor_max": float(weights[with_image].max()),
        }


def _dependence(step: Step) -> Tensor:
    return masked.k3(step.masked_log_probs - step.old_log_probs)
