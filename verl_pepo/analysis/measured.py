"""A response with everything that the report knows of it."""

from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import safetensors.numpy

from verl_pepo.pieces import Piece
from verl_pepo.signals.base import Signal

IMAGE, VIDEO, TOOL = SOURCES = "image", "video", "tool"


class Visual(NamedTuple):
    """What a token can be closest to: an image, a frame, or successive frames that the model reads as one."""

    source: str  # an image or a video of the prompt, or an image from a tool
    number: int  # among those of its source
    first_frame: int
    frames: int
    # From its first visual token to behind its last, counted from the response's start. Negative in the prompt.
    start: int
    stop: int


@dataclass(frozen=True)
class TokenValues:
    """[T] each, unless stated. Values mean nothing at a tool's tokens, nor VS and the shift before the first visual."""

    similarity: np.ndarray
    entropy: np.ndarray
    weight: np.ndarray
    shift: np.ndarray
    by_layer: np.ndarray  # [L + 1] the response's mean VS in each of Hugging Face's `hidden_states`
    by_visual: np.ndarray  # [T, V] VS against each of `visuals` alone, and NaN for those after the token
    visuals: list[Visual]  # in the order of the sequence
    # What a method makes its weights from.
    log_probs: np.ndarray = field(default_factory=lambda: np.zeros(0))
    answers: dict[Signal, np.ndarray] = field(default_factory=dict)

    def packed(self) -> str:
        """Returns text that keeps every bit."""
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        arrays |= {name: self.answers[signal] for signal, name in _names(self.answers).items()}
        arrays["visuals"] = np.array([(SOURCES.index(source), *rest) for source, *rest in self.visuals], np.int64)
        return b64encode(safetensors.numpy.save({name: values.copy() for name, values in arrays.items()})).decode()

    @classmethod
    def unpacked(cls, text: str, signals: Iterable[Signal]) -> Self:
        arrays = safetensors.numpy.load(b64decode(text))
        answers = {signal: arrays.pop(name) for signal, name in _names(signals).items()}
        visuals = [Visual(SOURCES[source], *rest) for source, *rest in arrays.pop("visuals").tolist()]
        return cls(**arrays, visuals=visuals, answers=answers)


def _names(signals: Iterable[Signal]) -> dict[Signal, str]:
    """Names each signal in the journal by its class, and by all its arguments where a class comes twice."""
    counts = Counter(type(signal) for signal in signals)
    return {signal: repr(signal) if counts[type(signal)] > 1 else type(signal).__name__ for signal in signals}


@dataclass(frozen=True)
class Measured:
    id: str  # of the question
    sample: int
    correct: bool
    token_ids: list[int]
    written: np.ndarray  # [T] bool: False for a tool's tokens
    pieces: list[Piece]
    signals: TokenValues

    @property
    def sighted(self) -> np.ndarray:
        """[T] bool: the tokens that have a VS, because the model wrote them after an image or a frame."""
        return self.written & ~np.isnan(self.signals.by_visual).all(1)

    def counted(self) -> Self:
        """Cuts the response down to its sighted tokens, which are those that the statistics and rankings count."""
        if (kept := self.sighted).all():
            return self
        places = (kept.cumsum() - 1).tolist()
        pieces = [
            piece._replace(start=places[piece.start], stop=places[piece.stop - 1] + 1)
            for piece in self.pieces
            if kept[piece.start]
        ]
        names = "similarity", "entropy", "weight", "shift", "by_visual"
        signals = replace(self.signals, **{name: getattr(self.signals, name)[kept] for name in names})
        token_ids = np.array(self.token_ids)[kept].tolist()
        return replace(self, token_ids=token_ids, written=self.written[kept], pieces=pieces, signals=signals)
