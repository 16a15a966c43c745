"""Whether two mathematical answers are equal: plain cases here, the rest by mathruler in a process of its own."""

import re
from enum import Enum
from fractions import Fraction

from verl_pepo.rewards import sandbox
from verl_pepo.rewards.replies import last_box

MAX_ANSWER_CHARS = 1000
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_QUOTIENT = re.compile(rf"({_NUMBER})(?:\s*/\s*({_NUMBER}))?")
_LATEX_FRACTION = re.compile(rf"(-?)\s*\\[dt]?frac\s*\{{\s*({_NUMBER})\s*\}}\s*\{{\s*({_NUMBER})\s*\}}")


class Verdict(Enum):
    CORRECT = "correct"
    WRONG = "wrong"
    GAVE_UP = "gave up"  # the grader reached its time or memory limit; counts as wrong


def grade(answer: str, truth: object) -> Verdict:
    answer, expected = _clean(answer), _clean(str(truth))
    if not answer:
        return Verdict.WRONG
    if answer == expected:
        return Verdict.CORRECT
    if len(answer) > MAX_ANSWER_CHARS:
        return Verdict.WRONG
    values = _rational(answer), _rational(expected)
    equal = values[0] == values[1] if None not in values else sandbox.equivalent(answer, expected)
    return Verdict.GAVE_UP if equal is None else Verdict.CORRECT if equal else Verdict.WRONG


def _clean(text: str) -> str:
    text = last_box(text) or text
    return text.strip().removesuffix(".").replace("π", "\\pi ").lower().strip()


def _rational(text: str) -> Fraction | None:
    """The value of a decimal number or of a quotient of two."""
    sign = 1
    if match := _LATEX_FRACTION.fullmatch(text):
        sign, top, bottom = (-1 if match[1] else 1), match[2], match[3]
    elif match := _QUOTIENT.fullmatch(text):
        top, bottom = match[1], match[2] or "1"
    else:
        return None
    return sign * Fraction(top) / Fraction(bottom) if Fraction(bottom) else None
