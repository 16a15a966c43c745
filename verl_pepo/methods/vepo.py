"""VEPO (arXiv 2606.03937): train on each response's tokens that are both uncertain and moved by a noisy image."""

from torch import Tensor

from verl_pepo.algorithm import masked
from verl_pepo.methods.base import Method
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.divergence import Divergence
from verl_pepo.signals.entropy import Entropy
from verl_pepo.signals.views import PixelNoise


class Vepo(Method):
    estimators = ("vepo",)
    section = "vepo"

    fraction: float = option(0.2, "The share of a response's tokens that is trained.", gt=0, le=1)
    alpha: float = option(0.7, "The exponent of the divergence. The entropy's change gets the rest of 1.", ge=0, le=1)
    deviation: float = option(6.93, "The deviation of the noise on the normalised pixel values.", gt=0)

    def signals(self) -> list[Signal]:
        noisy = PixelNoise(self.deviation)
        return [Entropy(), Entropy(view=noisy), Divergence(view=noisy)]

    def scores(self, step: Step) -> Tensor:
        entropy, noisy_entropy, divergence = (step[signal].double() for signal in self.signals())
        j, d, h = (masked.minmax(each, step.mask) for each in (divergence, (noisy_entropy - entropy).abs(), entropy))
        return (1 - (1 - j) ** self.alpha * (1 - d) ** (1 - self.alpha)) * h

    def weights(self, step: Step) -> Tensor:
        """Scaled by all tokens over kept tokens, so that a mean over all of them is the mean over the kept ones."""
        with_image = step.mask & step.has_picture.unsqueeze(1)
        kept = masked.top(self.fraction, self.scores(step), with_image)
        return (kept * with_image.sum() / kept.sum()).where(with_image, 1)

    def needs(self) -> dict[str, object]:
        return {"actor_rollout_ref.actor.loss_agg_mode": "token-mean", "algorithm.mask_truncated": False}

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        if not (with_image := step.mask & step.has_picture.unsqueeze(1)).any():
            return {}
        *_, divergence = self.signals()
        return {
            "vepo/divergence_mean": float(step[divergence][with_image].mean()),
            "vepo/kept_fraction": float((weights[with_image] > 0).float().mean()),
        }

    def unused(self) -> dict[str, str]:
        return dict.fromkeys(("alpha", "deviation"), "fraction") if self.fraction == 1 else {}
