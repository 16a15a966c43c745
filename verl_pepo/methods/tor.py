"""ToR (arXiv 2603.25077): train on the step's most uncertain tokens, and on those that need the image most."""

from torch import Tensor

from verl_pepo.algorithm import masked
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.log_probs import LogProbs
from verl_pepo.signals.truncated_entropy import TruncatedEntropy
from verl_pepo.signals.views import Removed


class Tor(Method):
    estimators = ("tor",)
    section = "tor"

    reasoning_fraction: float = option(0.3, "The share of the step's tokens that is chosen by entropy.", gt=0, le=1)
    perception_fraction: float = option(0.3, "The share that is chosen by its need of the image.", gt=0, le=1)
    perception_weight: float = option(0.5, "The weight of a token that is chosen only by that need.", gt=0)
    top_p: float = option(0.95, "The probability of the likeliest tokens, over which entropy is taken.", gt=0, le=1)

    def signals(self) -> list[Signal]:
        return [TruncatedEntropy(self.top_p), LogProbs(view=Removed())]

    def weights(self, step: Step) -> Tensor:
        """A weight of 0 takes a token out of the clipped loss, and leaves it in the count that divides the loss."""
        entropy, without_image = (step[signal] for signal in self.signals())
        need, ties = (without_image - step.old_log_probs).abs(), step.random()
        reasoning = _top_of_step(self.reasoning_fraction, entropy, step.mask, ties)
        perception = _top_of_step(self.perception_fraction, need, step.mask & step.has_picture.unsqueeze(1), ties)
        return (self.perception_weight * perception).where(~reasoning, 1)

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        if not (has_tokens := step.mask.any(1)).any():
            return {}
        return {
            "tor/kept_fraction": float((weights[step.mask] > 0).float().mean()),
            "tor/unweighted_responses": float((~weights.any(1))[has_tokens].float().mean()),
        }

    def unused(self) -> dict[str, str]:
        others = ("perception_fraction", "perception_weight", "top_p")
        return dict.fromkeys(others, "reasoning_fraction") if self.reasoning_fraction == 1 else {}


def _top_of_step(fraction: float, values: Tensor, mask: Tensor, ties: Tensor) -> Tensor:
    return masked.top(fraction, values.flatten(), mask.flatten(), ties.flatten()).view_as(mask)
