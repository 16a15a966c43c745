"""PAPO (arXiv 2507.06448): the loss rewards a response for being less likely when the image is masked."""

from torch import Tensor

from verl_pepo.algorithm.masked import k3
from verl_pepo.methods.base import Method
from verl_pepo.methods.signals import MaskedLogProbs, Signal, Signals


class Papo(Method):
    estimators = ("papo_grpo", "papo_dapo")
    section = "papo"

    gamma: float = 0.02
    eta: float = 0.0
    mask_probability: float = 0.6
    mask_tile: int = 14

    def signals(self) -> list[Signal]:
        return [MaskedLogProbs(self.mask_probability, self.mask_tile)]

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        masked, has_picture = signals.masked_log_probs, signals.has_picture.unsqueeze(1)
        return {
            "perception": -self.gamma * k3(masked - log_probs) * has_picture,
            "entropy": -self.eta * log_probs,
            "masked_entropy": -self.eta * masked,  # it has no gradient, as in the authors' code
        }

    def check(self) -> None:
        for name in ("gamma", "eta"):
            self.require(name, getattr(self, name) >= 0, "a number, 0 or above")
        self.require("mask_probability", 0 < self.mask_probability <= 1, "above 0 and at most 1")
        self.require("mask_tile", self.mask_tile > 0, "an integer above 0")
