"""What a method gets to see of a step's responses. There are B of them, with up to T tokens."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import torch
import xxhash
from torch import Tensor

from verl_pepo.pieces import Piece, Speller
from verl_pepo.signals.base import Signal


@dataclass(frozen=True, kw_only=True)
class Signals:
    """What the actor found before the update. Nothing here has a gradient."""

    mask: Tensor  # [B, T] bool: the tokens that the model wrote. Values elsewhere mean nothing
    has_picture: Tensor  # [B] bool: an image or a video, in the prompt or from a tool
    old_log_probs: Tensor  # [B, T]
    answers: Mapping[Signal, Tensor]  # [B, T] each
    token_ids: Tensor  # [B, T]
    speller: Speller

    def __getitem__(self, signal: Signal) -> Tensor:
        if signal not in self.answers:
            raise _not_asked_for(repr(signal))
        return self.answers[signal]

    @property
    def entropy(self) -> Tensor:
        return self._first("entropy", "Entropy()")

    @property
    def similarity(self) -> Tensor:
        """VS is 0 in a response without an image."""
        return self._first("visual_similarity", "Similarity()")

    @property
    def masked_log_probs(self) -> Tensor:
        """In a response without an image they are `old_log_probs`, up to rounding."""
        return self._first("masked_log_probs", "MaskedLogProbs()")

    @property
    def texts(self) -> list[str]:
        """What the model wrote in each response, with its special tokens."""
        return ["".join(piece.text for piece in pieces) for pieces in self._pieces()]

    def matching(self, pattern: str) -> Tensor:
        """[B, T] bool: the tokens that overlap a match of this regular expression in `texts`.

        A dot matches a line break too. If the pattern has a group, only the first group's text counts.
        """
        found, expression = torch.zeros_like(self.mask), re.compile(pattern, re.DOTALL)
        for row, pieces in enumerate(self._pieces()):
            bounds = np.cumsum([0, *(len(piece.text) for piece in pieces)])
            is_matched = np.zeros(int(self.mask[row].sum()), bool)
            for match in expression.finditer("".join(piece.text for piece in pieces)):
                start, stop = match.span(min(expression.groups, 1))
                if start < stop:
                    first, last = (pieces[index - 1] for index in bounds.searchsorted([start, stop - 1], "right"))
                    is_matched[first.start : last.stop] = True
            found[row, self.mask[row]] = torch.from_numpy(is_matched).to(found.device)
        return found

    def _pieces(self) -> list[list[Piece]]:
        return [self.speller.pieces(ids[mask].tolist()) for ids, mask in zip(self.token_ids, self.mask, strict=True)]

    @classmethod
    def part_of(cls, whole: "Signals", rows: slice = slice(None)) -> Self:
        """Returns some rows of `whole`, without the attributes that this class lacks."""

        def cut(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {signal: answer[rows] for signal, answer in value.items()}
            return value[rows] if isinstance(value, Tensor) else value

        return cls(**{field.name: cut(getattr(whole, field.name)) for field in fields(cls)})

    def _first(self, column: str, example: str) -> Tensor:
        for signal, values in self.answers.items():
            if signal.column == column:
                return values
        raise _not_asked_for(example)


@dataclass(frozen=True, kw_only=True)
class ResponseStep(Signals):
    """What the weights may read if they look at one response only. The actor has all of it during the update."""

    advantages: Tensor  # [B]: GRPO's, from the rewards within each group
    number: int  # of this step, counted from 1
    total: int  # the number of the run's last step

    def random(self) -> Tensor:
        """[B, T]: uniform numbers that depend on the step and the response's tokens, and not on its row or its rank."""
        values = torch.zeros_like(self.mask, dtype=torch.float64)
        for row, (ids, mask) in enumerate(zip(self.token_ids, self.mask, strict=True)):
            rng = np.random.default_rng(xxhash.xxh3_128_intdigest(repr((self.number, ids[mask].tolist())).encode()))
            values[row, mask] = torch.from_numpy(rng.random(int(mask.sum()))).to(values.device)
        return values

    def __getattr__(self, name: str) -> Any:
        if name in ("groups", "rewards"):
            raise LookupError(f'weights_scope = "response" lets the weights read no `{name}`. Set it to "step"')
        raise AttributeError(f"a step has no attribute {name!r}")


@dataclass(frozen=True, kw_only=True)
class Step(ResponseStep):
    """All the responses of one training step, from every rank."""

    groups: Tensor  # [B] integers, equal for the responses to one prompt
    rewards: Tensor  # [B]


def group_numbers(names: Iterable[Hashable]) -> Tensor:
    """Numbers the groups in the order in which their names first appear."""
    numbers: dict[Hashable, int] = {}
    return torch.tensor([numbers.setdefault(name, len(numbers)) for name in names])


def _not_asked_for(signal: str) -> LookupError:
    return LookupError(f"the method reads a signal that it has not asked for. Add {signal} to signals()")
