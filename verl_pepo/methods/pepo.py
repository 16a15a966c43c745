"""PEPO (arXiv 2603.22847): visual similarity, gated by entropy, shares out each response's advantage."""

from typing import Literal

from torch import Tensor

from verl_pepo.algorithm.gate import Fusion, token_advantages, token_weights
from verl_pepo.algorithm.similarity import Measure
from verl_pepo.methods.base import Method, weight_spread
from verl_pepo.methods.step import Step
from verl_pepo.options import option
from verl_pepo.signals.base import Signal
from verl_pepo.signals.entropy import Entropy
from verl_pepo.signals.similarity import Similarity

GATE_OPTIONS = ("alpha", "temperature", "fusion", "minmax")
SIMILARITY_OPTIONS = ("measure", "first_layer", "last_layer")


class Pepo(Method):
    estimators = ("pepo_grpo", "pepo_dapo")
    section = "pepo"
    weights_scope = "response"
    keeps_zero = True

    alpha: float = option(0.05, "How strongly the gate changes VS.", ge=0)
    temperature: float = option(1.0, "The temperature of the softmax over a response's tokens.", gt=0)
    fusion: Fusion = option("gated", "How VS and entropy are joined. The others are the paper's ablations.")
    minmax: bool = option(True, "Whether the signals are scaled to [0, 1] within each response.")
    schedule: Literal["linear", "constant"] = option("linear", "Whether lambda rises over the run.")
    strength: float = option(1.0, "The value of lambda at the last step.", ge=0, le=1)
    measure: Measure = option("cosine", "How a token's state is compared with the image's.")
    first_layer: int = option(1, "The first layer of VS, where 0 is the embeddings.", ge=0)
    last_layer: int | None = option(None, "The last layer of VS. null is the model's last.")

    def signals(self) -> list[Signal]:
        return [Entropy(), self.similarity()]

    def similarity(self) -> Similarity:
        return Similarity(self.first_layer, -1 if self.last_layer is None else self.last_layer, self.measure)

    def weights(self, step: Step) -> Tensor:
        options = {name: getattr(self, name) for name in GATE_OPTIONS}
        return token_weights(step.similarity, step.entropy, step.mask, **options)

    def advantages(self, step: Step, weights: Tensor) -> Tensor:
        return token_advantages(step.advantages, weights, step.mask, strength=self.strength_at(step.number, step.total))

    def strength_at(self, step: float, total: int) -> float:
        """Returns lambda, which rises linearly to `strength` at the last step, or stays at `strength`."""
        return self.strength if self.schedule == "constant" else self.strength * min(1.0, step / total)

    def metrics(self, step: Step, weights: Tensor) -> dict[str, float]:
        return {"pepo/lambda": self.strength_at(step.number, step.total)} | weight_spread("pepo", weights, step.mask)

    def check(self) -> None:
        in_order = self.last_layer is None or self.last_layer >= self.first_layer
        self.require("last_layer", in_order, f"null or an integer from first_layer ({self.first_layer}) up")

    def unused(self) -> dict[str, str]:
        unread = {
            "gated": (),
            "additive": ("alpha",),
            "perception_only": ("alpha", "minmax"),
            "exploration_only": ("alpha", *SIMILARITY_OPTIONS),
        }
        return dict.fromkeys(unread[self.fusion], "fusion")
