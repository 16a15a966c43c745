"""PAPO (arXiv 2507.06448): the loss rewards a response for being less likely when the image is masked."""

from torch import Tensor

from verl_pepo.algorithm.masked import k3
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Signals
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.log_probs import MaskedLogProbs


class Papo(Method):
    estimators = ("papo_grpo", "papo_dapo")
    section = "papo"

    gamma: float = option(0.02, "The coefficient of the perception term.", ge=0)
    eta: float = option(0.0, "The coefficient of both entropy terms.", ge=0)
    mask_probability: float = option(0.6, "The probability that a tile is black.", gt=0, le=1)
    mask_tile: int = option(14, "The side of a tile in pixels.", gt=0)

    def signals(self) -> list[Signal]:
        return [MaskedLogProbs(self.mask_probability, self.mask_tile)]

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        masked, has_picture = signals.masked_log_probs, signals.has_picture.unsqueeze(1)
        return {
            "perception": -self.gamma * k3(masked - log_probs) * has_picture,
            "entropy": -self.eta * log_probs,
            "masked_entropy": -self.eta * masked,  # it has no gradient, as in the authors' code
        }
