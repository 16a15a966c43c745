"""The high-entropy baseline: only the step's most uncertain tokens carry an advantage. The KL term covers them all."""

import math

from torch import Tensor

from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.entropy import Entropy


class HighEntropy(Method):
    estimators = ("high_entropy",)
    section = "high_entropy"

    fraction: float = option(0.2, "The share of the step's tokens that keep their advantage.", gt=0, le=1)

    def signals(self) -> list[Signal]:
        return [Entropy()]

    def weights(self, step: Step) -> Tensor:
        return high_entropy_mask(step.entropy, step.mask, self.fraction)

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        if not (kept := weights.bool()).any():
            return {}
        return {
            "high_entropy/threshold": float(step.entropy[kept].min()),
            "high_entropy/kept_fraction": float(kept.sum() / step.mask.sum()),
        }


def high_entropy_mask(entropy: Tensor, mask: Tensor, fraction: float) -> Tensor:
    """[B, T]: the top `fraction` of all the batch's tokens by entropy, and any that tie with the last of them."""
    values = entropy[mask]
    if not len(values):
        return mask
    kept = max(1, math.floor(fraction * len(values) + 0.5))
    return mask & (entropy >= values.kthvalue(len(values) - kept + 1).values)
