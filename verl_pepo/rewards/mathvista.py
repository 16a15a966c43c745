"""MathVista's official rule: turn the answer into a prediction of the question's type, then compare texts."""

import re
from contextlib import suppress
from string import ascii_uppercase

from rapidfuzz.distance import Levenshtein

from verl_pepo.errors import UserError
from verl_pepo.rewards import options
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, stated_value
from verl_pepo.rewards.question import Grade, Question


def official(answer: str, question: Question) -> Grade:
    answer = answer.strip()
    choices = _choices(question)
    prediction = _nearest_option(answer, choices) if choices else _free_form(answer, question)
    return Grade(prediction, prediction == question.truth)


def grade(answer: str, question: Question) -> Grade:
    """The official rule, after the reading that it leaves to a language model: "B. 30", or a closing sentence."""
    choices = _choices(question)
    if not choices:
        grade = official(answer, question)
        return grade if grade.extracted is not None else official(stated_value(answer) or "", question)
    letters = None if answer.strip() in choices else options.named_letters(answer, choices)
    if letters is not None and len(letters) != 1:
        return Grade(None, False)
    return official(letters or answer, question)


def _choices(question: Question) -> list[str]:
    choices = question.choices
    if not choices and question.details.get("question_type") == "multi_choice":
        raise UserError("A multi_choice question of MathVista has no choices. Add that column.")
    return choices


def _nearest_option(answer: str, choices: list[str]) -> str:
    if bracketed := re.search(r"\(([A-Za-z])\)", answer):
        answer = bracketed[1].upper()
    by_letter = dict(zip(ascii_uppercase, choices, strict=False))
    return by_letter.get(answer) or min(choices, key=lambda choice: Levenshtein.distance(answer, choice))


def _free_form(answer: str, question: Question) -> str | None:
    kind, precision = question.details.get("answer_type"), question.details.get("precision")
    if kind is None:  # the true answer shows its type
        whole, point, decimals = question.truth.removeprefix("-").partition(".")
        kind = "text" if not (whole + decimals).isdecimal() else "float" if point else "integer"
    if kind not in ("integer", "float"):
        return answer if len(answer) <= MAX_ANSWER_CHARS else None
    try:
        places = 0 if kind == "integer" else int(float(precision))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise UserError(
            f"A float answer of MathVista needs its number of decimal places, not {precision!r}. Add it as precision."
        ) from None
    with suppress(ValueError, OverflowError):
        return str(int(float(answer)) if kind == "integer" else round(float(answer), places))
    return None
