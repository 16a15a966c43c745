"""PGPO (arXiv 2604.01840): favour the tokens of a response whose log-prob changes when the image is hidden."""

import math
from typing import Literal

from torch import Tensor

from verl_pepo.algorithm import masked
from verl_pepo.methods.base import Method, weight_spread
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.log_probs import LogProbs
from verl_pepo.signals.views import Hidden

_HIDDEN = LogProbs(view=Hidden())
_LEAST_WEIGHT = 0.1  # in the authors' development code


class Pgpo(Method):
    estimators = ("pgpo",)
    section = "pgpo"
    weights_scope = "response"

    threshold: float = option(0.4, "The scaled dependence below which a token is damped.", gt=0, lt=1)
    boost: float = option(2.0, "How much more the most dependent token gets than one at the threshold.", ge=0)
    variant: Literal["paper", "code"] = option("paper", "The paper's formula, or that of the authors' own code.")

    def signals(self) -> list[Signal]:
        return [_HIDDEN]

    def weights(self, step: Step) -> Tensor:
        mask = step.mask & step.has_picture.unsqueeze(1)
        z = masked.minmax(masked.k3(step[_HIDDEN] - step.old_log_probs).log1p(), mask)
        if self.variant == "code":  # the threshold is a quantile of the response, and the weights keep their scale
            index = masked.share(self.threshold, mask).floor().long()
            quantile = z.where(mask, math.inf).sort().values.gather(1, index)
            return self.reshaped(z, quantile).clamp(min=_LEAST_WEIGHT).where(mask, 1)
        u = self.reshaped(z, z.new_tensor(self.threshold))
        mean = masked.mean(u, mask)
        return (u / mean).where(mean > 0, 1)

    def reshaped(self, z: Tensor, threshold: Tensor) -> Tensor:
        """Rises from 0 to 1 up to the threshold, and from there to 1 + `boost`."""
        above = ((z - threshold) / (1 - threshold)).nan_to_num()
        return (z / threshold).where(z < threshold, 1 + self.boost * above)

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        return weight_spread("pgpo", weights, step.mask)
