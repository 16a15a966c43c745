"""NoisyRollout (arXiv 2504.13055): some of a group is sampled from a noised image, and all is scored on the clean."""

from torch import Tensor

from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.views import Noised, View


class NoisyRollout(Method):
    estimators = ("noisy_rollout",)
    section = "noisy_rollout"

    fraction: float = option(0.5, "The share of a group that is sampled from the noised image.", gt=0, le=1)
    noise_level: int = option(500, "The level of diffusion noise from which the run starts.", gt=0, lt=1000)
    steepness: float = option(30.0, "How fast that level falls around the midpoint.", gt=0)
    midpoint: float = option(2 / 3, "The share of the run at which the level has fallen to a half.", ge=0, le=1)

    @property
    def noised(self) -> Noised:
        return Noised(self.noise_level, self.steepness, self.midpoint)

    def rollout_views(self, n: int) -> list[View | None]:
        noisy = int(round(self.fraction * n, 9))
        self.require("fraction", noisy > 0, f"at least 1/{n} for groups of {n}")
        return [None] * (n - noisy) + [self.noised] * noisy

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        return {"noisy_rollout/noise_level": self.noised.level_at(step.number, step.total)}
