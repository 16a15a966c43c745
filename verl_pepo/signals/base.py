"""The class that every signal derives from."""

from dataclasses import dataclass, field, fields
from typing import ClassVar, Protocol, Self, dataclass_transform

from torch import Tensor

from verl_pepo.algorithm.tokens import Shard, TokenSet
from verl_pepo.errors import UserError
from verl_pepo.signals.states import StateMeter
from verl_pepo.signals.views import View
from verl_pepo.user_code import calling


class Meter(Protocol):
    """Takes the hidden states of one forward pass a layer at a time, and keeps a number for each response token."""

    def add_layer(self, states: Tensor) -> None: ...

    def result(self) -> Tensor: ...

    def keep_images(self) -> None:
        """Keeps what `for_responses` needs, during a pass over the prompts alone."""

    def for_responses(self, responses: TokenSet) -> Self:
        """Returns a meter for a later pass over responses to the same prompts."""


@dataclass(frozen=True)
class Predictions:
    """The distributions from which K tokens were drawn, over a vocabulary of V. They may be of several responses."""

    token_ids: Tensor  # [K]
    log_probs: Tensor  # [K, V] in the signal's view
    clean_log_probs: Tensor | None = None  # [K, V] with the clean images, for a signal that `compares`


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True, repr=False)
class Signal:
    """A number for each token of a response, which the actor measures before the update.

    A subclass overrides `from_predictions` or `from_states`, and each of its annotated attributes is an argument.
    Equal signals are measured once, and those with equal views share a forward pass.
    """

    view: View | None = field(default=None, kw_only=True)  # None is the clean image

    compares: ClassVar[bool] = False  # whether `from_predictions` needs the clean pass's distributions too
    name: ClassVar[str] = ""  # a built-in signal's column in veRL's batch
    verl_output: ClassVar[str | None] = None  # set if the signal is one of the outputs of veRL's own pass
    on_megatron: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True, repr=False)

    def from_predictions(self, predictions: Predictions) -> Tensor:
        """[K]: a number for each token, from its own distributions alone."""
        raise NotImplementedError

    def from_states(self, response: Tensor, images: Tensor) -> Tensor:
        """[T]: from one layer's states of a response, [T, D], and of its prompt's image tokens, [N, D].

        The signal is the mean over `layers`. It is 0 for a prompt without an image, for which this is not called.
        """
        raise NotImplementedError

    def layers(self, n_layers: int) -> range:
        """Returns the hidden states that the signal takes, as indices into Hugging Face's `hidden_states`."""
        return range(1, n_layers + 1)

    def meter(self, images: TokenSet, responses: TokenSet, n_rows: int, shard: Shard | None) -> Meter:
        """A built-in signal overrides this where it has a faster way than a call for each response."""
        return StateMeter(
            lambda *states: self.checked("from_states", len(states[0]), *states), images, responses, shard
        )

    def checked(self, hook: str, n_tokens: int, *arguments: object) -> Tensor:
        """Calls `from_predictions` or `from_states`, and reports a fault with its file and line."""
        with calling(self, hook):
            values = getattr(self, hook)(*arguments)
            if not isinstance(values, Tensor) or values.shape != (n_tokens,):
                found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise UserError(f"it returned {found} for {n_tokens} tokens. Return a tensor with a number for each.")
        return values.float()

    @property
    def reads_predictions(self) -> bool:
        return type(self).from_predictions is not Signal.from_predictions

    @property
    def reads_states(self) -> bool:
        return type(self).from_states is not Signal.from_states or type(self).meter is not Signal.meter

    @property
    def column(self) -> str:
        name = self.name or f"signal_{type(self).__name__}"
        return f"{type(self.view).__name__.lower()}_{name}" if self.view else name

    def __repr__(self) -> str:
        shown = (each.name for each in fields(self) if each.init and (each.name != "view" or self.view))
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
