"""The class that every method derives from."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor

from verl_pepo.methods.step import Signals, Step
from verl_pepo.options import Options
from verl_pepo.signals.base import Signal
from verl_pepo.signals.views import View


class Method(Options):
    """A way to turn a step's responses into an update. As it stands it is GRPO; override only what differs.

    An annotated class attribute is an option, with its default. Override `signals` to ask the actor for something,
    `weights` to share out a response's advantage among its tokens, and `loss` to add terms to the policy loss.

    The driver and each rank build their own copy, so an object must keep no state between calls.
    """

    # A built-in method sets these two: its values of algorithm.adv_estimator, and where its options are in `algorithm`.
    estimators: ClassVar[tuple[str, ...]] = ()
    section: ClassVar[str] = "options"
    # "response" declares that a response's weights depend on nothing but that response, which allows the single pass.
    weights_scope: ClassVar[Literal["step", "response"]] = "step"
    # Declares that `advantages` is 0 throughout a response whose own is 0, which lets the single pass skip it.
    keeps_zero: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A parent's declaration says nothing of a subclass's weights.
        if vars(cls).keys() & {"weights", "advantages"} and "weights_scope" not in vars(cls):
            cls.weights_scope = "step"
        if "advantages" in vars(cls) and "keeps_zero" not in vars(cls):
            cls.keeps_zero = False

    def signals(self) -> Sequence[Signal]:
        """Returns what the actor must measure."""
        return ()

    def weights(self, step: Step) -> Tensor:
        """[B, T]: what each token's share of its response's advantage is multiplied by."""
        return torch.ones_like(step.mask, dtype=torch.float32)

    def advantages(self, step: Step, weights: Tensor) -> Tensor:
        """[B, T]: each token's advantage. Override it where that is not the plain product."""
        return step.advantages.unsqueeze(1) * weights

    def loss(self, log_probs: Tensor, signals: Signals) -> Mapping[str, Tensor]:
        """Further terms of the loss by name, each [B, T] and with its coefficient applied.

        It runs on the actor for each micro-batch, and `log_probs` has the gradient. A term is averaged as the policy
        loss is. A value may depend on its own response only, or it would change with the micro-batch size.
        """
        return {}

    def metrics(self, step: Step, weights: Tensor) -> Mapping[str, float]:
        """Numbers to log under their names. The default is the spread of the weights."""
        return weight_spread("method", weights, step.mask) if self.weighs_tokens else {}

    def response(self, answer: str, instruction: str) -> str:
        """Override it to train on a given response in place of sampled ones. Advantages are then 0, and `loss` is all.

        Args:
            answer: the row's true answer.
            instruction: what its prompt asks for, by the name that `prepare custom --instruction` has for it.
        """
        raise NotImplementedError

    def rollout_views(self, n: int) -> Sequence[View | None]:
        """Returns the view from which each of a group's `n` responses is sampled. None is the clean image.

        Every log-prob and signal is still taken as if the response had been sampled from the clean image.
        """
        return [None] * n

    def needs(self) -> Mapping[str, object]:
        """The keys of the config that must have one value for the method to be right, each with that value."""
        return {}

    def unused(self) -> Mapping[str, str]:
        """The options that have no effect, each with the option that makes it so. Typing one is then an error."""
        return {}

    @classmethod
    def key_of(cls, name: str) -> str:
        return f"algorithm.{cls.section}.{name}"

    @classmethod
    def read(cls, algorithm: Mapping[str, Any]) -> Self:
        """Takes the options from a config's `algorithm`, which need not have the method's section."""
        return cls.checked(algorithm.get(cls.section) or {})

    @property
    def weighs_tokens(self) -> bool:
        return self.overrides("weights") or self.overrides("advantages")

    def overrides(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Method, hook)


def weight_spread(prefix: str, weights: Tensor, mask: Tensor) -> dict[str, float]:
    if not mask.any():
        return {}
    percentiles = {"min": 0, "p05": 5, "p50": 50, "p95": 95, "max": 100}
    values = np.percentile(weights[mask].numpy(), list(percentiles.values()))
    return {f"{prefix}/weight_{name}": float(value) for name, value in zip(percentiles, values, strict=True)}
