"""Log-probs under another view of the images."""

from dataclasses import field

from verl_pepo.signals.base import Signal
from verl_pepo.signals.views import Masked, View


class LogProbs(Signal):
    """Each token's log-prob in the signal's view."""

    name = "log_probs"
    verl_output = "log_probs"
    on_megatron = True

    def __post_init__(self) -> None:
        if self.view is None:
            raise ValueError("LogProbs needs a view. Those with the clean image are `old_log_probs`")


class MaskedLogProbs(LogProbs):
    """`LogProbs` in the view `Masked`, whose arguments it takes."""

    probability: float = 0.5
    tile: int = 14
    per_response: bool = False
    after_resizing: bool = False
    view: View | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        view = Masked(self.probability, self.tile, per_response=self.per_response, after_resizing=self.after_resizing)
        object.__setattr__(self, "view", view)
