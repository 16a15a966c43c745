"""What a method can ask the actor for, and the form in which it gets the answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from verl_pepo.algorithm.similarity import MEASURES


@dataclass(frozen=True)
class Entropy:
    """The entropy of the distribution from which each token was drawn."""

    column: ClassVar[str] = "entropy"


@dataclass(frozen=True)
class Similarity:
    """How close each token's hidden states are to the image tokens', averaged over layers. It needs no extra pass.

    Layers are numbered like Hugging Face's `hidden_states`, with both ends included, and -1 is the last.
    """

    column: ClassVar[str] = "visual_similarity"
    first_layer: int = 1
    last_layer: int = -1
    measure: str = "cosine"

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise ValueError(f"measure must be one of {', '.join(MEASURES)}, not {self.measure!r}")
        if {type(self.first_layer), type(self.last_layer)} != {int}:
            raise ValueError(f"layers are integers, not {self.first_layer!r} and {self.last_layer!r}")

    def layers(self, n_layers: int) -> range:
        first, last = (index + (n_layers + 1) * (index < 0) for index in (self.first_layer, self.last_layer))
        if not 0 <= first <= last <= n_layers:
            raise ValueError(
                f"first_layer={self.first_layer} and last_layer={self.last_layer} must be in order and at most "
                f"{n_layers}, the number of layers in this model"
            )
        return range(first, last + 1)


@dataclass(frozen=True)
class MaskedLogProbs:
    """Each token's log-prob when random tiles of the prompt's images are black. It costs a pass without gradient."""

    column: ClassVar[str] = "masked_log_probs"
    probability: float = 0.5  # of each tile; 1 blackens the whole image
    tile: int = 14  # its side in pixels
    per_response: bool = False  # False draws one mask a step for all the responses to a prompt
    after_resizing: bool = False  # False masks the image at its stored size

    def __post_init__(self) -> None:
        if not 0 < self.probability <= 1:
            raise ValueError(f"probability must be above 0 and at most 1, not {self.probability!r}")
        if type(self.tile) is not int or self.tile < 1:
            raise ValueError(f"tile must be an integer above 0, not {self.tile!r}")


Signal = Entropy | Similarity | MaskedLogProbs


@dataclass(frozen=True)
class Signals:
    """What the actor found before the update, for B responses of up to T tokens. Nothing here has a gradient."""

    mask: Tensor  # [B, T] bool: the tokens that the model wrote. Values elsewhere mean nothing
    has_picture: Tensor  # [B] bool: an image or a video, in the prompt or from a tool
    old_log_probs: Tensor  # [B, T]
    answers: Mapping[type, Tensor]  # by the kind of signal; read them through the properties

    @property
    def entropy(self) -> Tensor:
        """[B, T]"""
        return self._answer(Entropy)

    @property
    def similarity(self) -> Tensor:
        """[B, T], and 0 in a response without an image."""
        return self._answer(Similarity)

    @property
    def masked_log_probs(self) -> Tensor:
        """[B, T]. In a response without an image they are `old_log_probs`, up to rounding."""
        return self._answer(MaskedLogProbs)

    def _answer(self, kind: type) -> Tensor:
        if kind not in self.answers:
            raise LookupError(
                f"the method reads a signal that it has not asked for. Add {kind.__name__}() to signals()"
            )
        return self.answers[kind]


@dataclass(frozen=True)
class Step(Signals):
    """All the responses of one training step, from every rank."""

    groups: Tensor  # [B] integers, equal for the responses to one prompt
    rewards: Tensor  # [B]
    advantages: Tensor  # [B]: GRPO's, from the rewards within each group
    number: int  # of this step, counted from 1
    total: int  # the number of the run's last step
