"""How far a view moves the whole next-token distribution from the clean pass's."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from verl_pepo.signals.base import Predictions, Signal

Kind = Literal["js", "kl", "reverse_kl"]


class Divergence(Signal):
    """The divergence is in nats: "js" is Jensen-Shannon's, "kl" is KL(clean || view), and "reverse_kl" is KL(view ||
    clean).
    """

    name = "divergence"
    compares = True

    kind: Kind = "js"

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise ValueError(f"kind must be one of {', '.join(get_args(Kind))}, not {self.kind!r}")

    def from_predictions(self, predictions: Predictions) -> Tensor:
        clean, changed = predictions.clean_log_probs, predictions.log_probs
        assert clean is not None
        if self.kind == "js":
            mixture = torch.logaddexp(clean, changed) - math.log(2)
            return (_kl(clean, mixture) + _kl(changed, mixture)) / 2
        return _kl(clean, changed) if self.kind == "kl" else _kl(changed, clean)


def _kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    return (log_p.exp() * (log_p - log_q)).sum(-1).clamp(min=0)
