"""VPPO (arXiv 2510.09285): train on the tokens that depend most on the image, and favour responses that do."""

import math

import torch
from torch import Tensor

from verl_pepo.algorithm import masked
from verl_pepo.methods.base import Method
from verl_pepo.methods.signals import MaskedLogProbs, Signal, Signals, Step


class Vppo(Method):
    estimators = ("vppo",)
    section = "vppo"

    fraction: float = 0.4
    min_factor: float = 0.9
    entropy_penalty: float = 0.06
    mask_probability: float = 0.5
    mask_tile: int = 14

    def signals(self) -> list[Signal]:
        return [MaskedLogProbs(self.mask_probability, self.mask_tile, per_response=True, after_resizing=True)]

    def weights(self, step: Step) -> Tensor:
        """A weight of 0 takes a token out of the clipped loss, and leaves it in the count that divides the loss."""
        dependence = _dependence(step)
        weights = self.kept(dependence, step.mask) * self.factors(dependence, step).unsqueeze(1)
        return weights.where(step.has_picture.unsqueeze(1), 1)

    def kept(self, dependence: Tensor, mask: Tensor) -> Tensor:
        """[B, T]: the top `fraction` of each response. Of two equal tokens the earlier wins."""
        order = dependence.where(mask, -math.inf).argsort(dim=1, descending=True, stable=True)
        return order.argsort(1) < masked.share(self.fraction, mask).ceil()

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

    def check(self) -> None:
        for name in ("fraction", "min_factor", "mask_probability"):
            self.require(name, 0 < getattr(self, name) <= 1, "above 0 and at most 1")
        self.require("entropy_penalty", self.entropy_penalty >= 0, "a number, 0 or above")
        self.require("mask_tile", self.mask_tile > 0, "an integer above 0")


def _dependence(step: Step) -> Tensor:
    return masked.k3(step.masked_log_probs - step.old_log_probs)
