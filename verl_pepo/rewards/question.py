"""What a grader is given, and what it returns."""

import ast
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.rewards.boxes import Box
from verl_pepo.rewards.responses import closed_answer, last_box, without_special_tokens
from verl_pepo.rewards.votes import accepted

# How a worked solution ends: "#### 16", "The answer is 16." or "Answer: 16".
_RESULT = re.compile(
    r"(?:####(?=[^\n#]+\Z)|(?:^|(?<=[.,] ))(?:the )?(?:final )?answer(?: is\b:?|:))[^\S\n]*(\S.*?)\.?\Z",
    re.IGNORECASE | re.MULTILINE,
)


@dataclass(frozen=True)
class Grade:
    extracted: str | Box | None
    correct: bool
    gave_up: bool = False  # the symbolic grader reached its time or memory limit; counts as wrong
    iou: float | None = None

    @property
    def unclear(self) -> bool:
        """Whether the response gives no answer that can be read. It counts as wrong."""
        return self.extracted is None

    @classmethod
    def of(cls, extracted: str, verdict: bool | None) -> "Grade":
        return cls(extracted, bool(verdict), gave_up=verdict is None)


@dataclass(frozen=True)
class Question:
    answer: Any
    details: Mapping[str, Any] = field(default_factory=dict)  # the benchmark's own columns
    box_scale: tuple[float, float] = (1.0, 1.0)  # original pixels per unit of the response's box, across and down

    @cached_property
    def truth(self) -> str:
        """The answer as text, without the tags or box that some datasets put around it."""
        return _unmarked(str(self.answer))

    @property
    def truths(self) -> list[str]:
        """The answers that count as correct: each text of a list, or what a worked solution ends with.

        A list of several different numbers is one answer, such as a point or an interval.
        """
        text = self.truth
        if text.isalnum() or text in self.choices:
            return [text]
        if (items := self._items) is None:
            return [final_answer(text)]
        if len(items) > 1 and all(re.fullmatch(r"-?[\d.]+", item) for item in items):
            return [f"[{', '.join(items)}]"]
        return list(dict.fromkeys(items)) or [text]

    @property
    def votes(self) -> list[str]:
        """The answers that enough annotators gave, if the answer is a list of their texts or records."""
        listed = self._listed
        if not listed or not all(isinstance(item, str | dict) for item in listed) or self.truth in self.choices:
            return []
        items = self._items or []
        return accepted(items) if len(set(items)) < len(items) or isinstance(listed[0], dict) else []

    @property
    def _listed(self) -> list[Any] | None:
        listed = self.answer.tolist() if hasattr(self.answer, "tolist") else self.answer
        if isinstance(listed, str) and (text := self.truth).startswith("["):
            listed = literal(text)
        return [item for item in listed if item is not None] if isinstance(listed, list | tuple) else None

    @property
    def _items(self) -> list[str] | None:
        """The texts of a flat list, whose items may be records with an `answer`."""
        if (listed := self._listed) is None:
            return None
        values = [item.get("answer", item) if isinstance(item, dict) else item for item in listed]
        if any(isinstance(value, list | tuple | dict) for value in values):
            return None
        return [text for value in values if (text := final_answer(_unmarked(str(value))))]

    @property
    def choices(self) -> list[str]:
        listed = self.details.get("choices") or self.details.get("options") or []
        choices = literal(listed) if isinstance(listed, str) else listed
        if not isinstance(choices, list | tuple):
            raise UserError(f"The choices are {listed!r:.80}. Give them as a list of the options' texts.")
        return [str(choice) for choice in choices]

    @property
    def boxes(self) -> list[Box]:
        """The answer as one box or a list of them."""
        value = literal(self.truth) if isinstance(self.answer, str) else self.answer
        try:
            rows = value if hasattr(value[0], "__len__") else [value]
            boxes = [(float(left), float(top), float(right), float(bottom)) for left, top, right, bottom in rows]
        except (TypeError, ValueError, LookupError, OverflowError):
            boxes = []
        if not boxes or not all(math.isfinite(number) for box in boxes for number in box):
            raise UserError(
                f"The answer {self.answer!r:.80} is not a box. Give [x1, y1, x2, y2] in pixels, or a list of those."
            )
        return boxes


def _unmarked(text: str) -> str:
    if text.isalnum():
        return text
    text = closed_answer(text) or text.strip()
    return last_box(text) or text


def final_answer(truth: str) -> str:
    """Without the reasoning that leads up to it."""
    truth = without_special_tokens(truth).rpartition("</think>")[2].strip() or truth
    return found[1].strip() if (found := _RESULT.search(truth)) else truth


def literal(text: str) -> Any:
    """A list or an object that is written in JSON or as Python prints it. None for any other text."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return None
