"""A reply with everything that the report knows of it."""

from base64 import b64decode, b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import safetensors.numpy

from verl_pepo.analysis.pieces import Piece


@dataclass(frozen=True)
class Signals:
    """[T] each, but for `by_layer`. Without a picture VS is 0 and the shift is NaN."""

    similarity: np.ndarray
    entropy: np.ndarray
    weight: np.ndarray
    shift: np.ndarray
    by_layer: np.ndarray  # [L + 1] the reply's mean VS in each of Hugging Face's `hidden_states`
    # What a method makes its weights from.
    log_probs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    answers: dict[type, np.ndarray] = field(default_factory=dict)

    def packed(self) -> str:
        """As text that keeps every bit."""
        arrays = {name: values for name, values in vars(self).items() if name != "answers"}
        arrays |= {kind.__name__: values for kind, values in self.answers.items()}
        return b64encode(safetensors.numpy.save({name: values.copy() for name, values in arrays.items()})).decode()

    @classmethod
    def unpacked(cls, text: str, kinds: Iterable[type]) -> Self:
        arrays = safetensors.numpy.load(b64decode(text))
        answers = {kind: arrays.pop(kind.__name__) for kind in kinds}
        return cls(**arrays, answers=answers)


@dataclass(frozen=True)
class Measured:
    id: str  # of the question
    sample: int
    correct: bool
    has_picture: bool
    token_ids: list[int]
    pieces: list[Piece]
    signals: Signals
