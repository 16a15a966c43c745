"""DVRP (arXiv 2601.06801): the loss wants a response to change under a masked image, and not under a noised one."""

from torch import Tensor

from verl_pepo.algorithm.masked import k3
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Signals, Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.log_probs import LogProbs, MaskedLogProbs
from verl_pepo.signals.views import Noised

_ENTROPY = 0.05  # its term has no gradient, so it changes only the logged loss and is no option


class Dvrp(Method):
    estimators = ("dvrp",)
    section = "dvrp"

    perception: float = option(0.01, "The coefficient of the divergence from the masked view.", ge=0)
    robustness: float = option(0.01, "The coefficient of the divergence from the noised view.", ge=0)
    mask_probability: float = option(0.6, "The probability that a tile is black.", gt=0, le=1)
    mask_tile: int = option(14, "The side of a tile in pixels.", gt=0)
    noise_level: int = option(500, "The level of diffusion noise from which the run starts.", gt=0, lt=1000)
    steepness: float = option(10.0, "How fast that level falls around the middle of the run.", gt=0)

    @property
    def noised(self) -> Noised:
        return Noised(self.noise_level, self.steepness)

    def signals(self) -> list[Signal]:
        return [MaskedLogProbs(self.mask_probability, self.mask_tile), LogProbs(view=self.noised)]

    def loss(self, log_probs: Tensor, signals: Signals) -> dict[str, Tensor]:
        masked, noised = (signals[signal] for signal in self.signals())
        has_picture = signals.has_picture.unsqueeze(1)
        return {
            "perception": -self.perception * k3(masked - log_probs) * has_picture,
            "robustness": self.robustness * k3(noised - log_probs) * has_picture,
            "view_entropy": -_ENTROPY * (masked + noised),
        }

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        return {"dvrp/noise_level": self.noised.level_at(step.number, step.total)}

    def unused(self) -> dict[str, str]:
        masking = {} if self.perception else dict.fromkeys(("mask_probability", "mask_tile"), "perception")
        return masking | ({} if self.robustness else dict.fromkeys(("noise_level", "steepness"), "robustness"))
