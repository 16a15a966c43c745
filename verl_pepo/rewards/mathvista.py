"""MathVista's official rule, with its quirks, and the default grader, which shares only its rounding."""

import re
from contextlib import suppress
from dataclasses import replace
from string import ascii_uppercase

from rapidfuzz.distance import Levenshtein

from verl_pepo.errors import UserError
from verl_pepo.rewards import graders, maths
from verl_pepo.rewards.markup import plain
from verl_pepo.rewards.mentions import restated_verdict
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, Passage
from verl_pepo.rewards.question import Grade, Question


def official(answer: str, question: Question) -> Grade:
    """Turns the answer into a prediction of the question's type, and compares texts."""
    answer, choices, truth = answer.strip(), _choices(question), question.truth
    if choices:
        prediction: str | None = _nearest_option(answer, choices).strip()
    else:
        prediction = _free_form(answer, question)
        if isinstance(question.answer, int | float):  # a file may have 5.0 for "5"
            truth = _free_form(truth, question) or truth
    return Grade(prediction, prediction == truth)


def grade(answer: str, question: Question) -> Grade:
    """Grades as for any other dataset, but the truth is an option's text, and a float is rounded to `precision`."""
    if choices := [choice.strip() for choice in _choices(question)]:
        return _by_option(answer, question, choices)
    places = _places(question) if _kind(question) == "float" else None
    found = graders.open_ended(answer, question)
    if places is not None and isinstance(found.extracted, str) and not found.correct:
        value, truth = maths.amount(found.extracted), maths.amount(question.truths[0])
        with suppress(OverflowError):
            if value is not None and truth is not None and round(float(value), places) == float(truth):
                return Grade(found.extracted, True)
    return found


def _by_option(answer: str, question: Question, choices: list[str]) -> Grade:
    """The truth is an option's text, even if that is a letter."""
    letters = dict(zip(choices, ascii_uppercase, strict=False))
    question = replace(question, answer=letters.get(question.truth, question.answer))
    found = graders.option_or_open(answer, question)
    if found.unclear and {choice.lower() for choice in choices} == {"yes", "no"}:
        verdict = restated_verdict(Passage(answer), str(question.details.get("question") or ""))
        return graders.option_or_open(verdict, question) if verdict else found
    return found


def _choices(question: Question) -> list[str]:
    choices = question.choices
    if not choices and _keyword(question, "question_type") == "multi_choice":
        raise UserError("A multi_choice question of MathVista has no choices. Add that column.")
    return choices


def _keyword(question: Question, column: str) -> str:
    return plain(str(question.details.get(column) or "")).lower()


def _nearest_option(answer: str, choices: list[str]) -> str:
    if bracketed := re.search(r"\(([A-Za-z])\)", answer):
        answer = bracketed[1].upper()
    by_letter = dict(zip(ascii_uppercase, choices, strict=False))
    return by_letter.get(answer) or min(choices, key=lambda choice: Levenshtein.distance(answer, choice))


def _kind(question: Question) -> str:
    kind = _keyword(question, "answer_type")
    if kind not in ("", "integer", "float", "list", "text"):
        raise UserError(f"The answer_type is {kind!r:.80}. Give integer, float, list or text.")
    if not kind:  # the true answer shows its type
        whole, point, decimals = question.truth.removeprefix("-").partition(".")
        kind = "text" if not (whole + decimals).isdecimal() else "float" if point else "integer"
    return kind


def _places(question: Question) -> int:
    precision = question.details.get("precision")
    try:
        return int(float(precision))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        raise UserError(
            f"A float answer of MathVista needs its number of decimal places, not {precision!r}. Add it as precision."
        ) from None


def _free_form(answer: str, question: Question) -> str | None:
    if (kind := _kind(question)) not in ("integer", "float"):
        return answer if len(answer) <= MAX_ANSWER_CHARS else None
    places = _places(question) if kind == "float" else None
    with suppress(ValueError, OverflowError):
        return str(int(float(answer)) if places is None else round(float(answer), places))
    return None
