"""The class that every signal derives from."""

from dataclasses import dataclass, field, fields
from typing import ClassVar, Protocol, Self, dataclass_transform

from torch import Tensor

from verl_pepo.algorithm.tokens import Shard, TokenSet
from verl_pepo.signals.views import View


class Meter(Protocol):
    """Takes the hidden states of one forward pass a layer at a time, and keeps a number for each response token."""

    def add_layer(self, states: Tensor) -> None: ...

    def result(self) -> Tensor: ...

    def keep_images(self) -> None:
        """Keeps what `for_responses` needs, during a pass over the prompts alone."""

    def for_responses(self, responses: TokenSet) -> Self:
        """Returns a meter for a later pass over responses to the same prompts."""


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True, repr=False)
class Signal:
    """A number for each token of a response, which the actor measures before the update.

    Each annotated attribute of a subclass is an argument. Equal signals are measured once, and those with equal views
    share a forward pass.
    """

    view: View | None = field(default=None, kw_only=True)  # None is the clean image

    name: ClassVar[str] = ""  # a built-in signal's column in veRL's batch
    verl_output: ClassVar[str | None] = None  # set if the signal is one of the outputs of veRL's own pass

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True, repr=False)

    def layers(self, n_layers: int) -> range:
        """Returns the hidden states that `meter` takes, as indices into Hugging Face's `hidden_states`."""
        return range(0)

    def meter(self, images: TokenSet, responses: TokenSet, n_rows: int, shard: Shard | None) -> Meter:
        raise NotImplementedError

    @property
    def reads_states(self) -> bool:
        return type(self).meter is not Signal.meter

    @property
    def column(self) -> str:
        name = self.name or f"signal_{type(self).__name__}"
        return f"{type(self.view).__name__.lower()}_{name}" if self.view else name

    def __repr__(self) -> str:
        shown = (each.name for each in fields(self) if each.init and (each.name != "view" or self.view))
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
