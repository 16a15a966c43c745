"""The rules behind published numbers, with their quirks. Each takes a whole response and the question."""

import re

from verl_pepo.rewards import graders, mathvista, options
from verl_pepo.rewards.maths import sandbox
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS
from verl_pepo.rewards.question import Grade, Question
from verl_pepo.rewards.responses import closed_answer, last_box

_FOUR_INTEGERS = re.compile(r"\[" + r",\s*+".join(["([0-9]{1,9})"] * 4) + r"\]")


def pepo_maths(response: str, question: Question) -> Grade:
    """PEPO's scripts for Geometry3K and MathVerse: mathruler on the whole span, in lower case."""
    answer = _pepo_span(response).removesuffix(".").replace("π", "\\pi")
    return _mathruler(answer.lower(), question.truth.lower())


def pepo_mathvista(response: str, question: Question) -> Grade:
    answer = _pepo_span(response)
    return mathvista.official(answer[1:-1] if answer.startswith("$") and answer.endswith("$") else answer, question)


def pepo_logicvista(response: str, question: Question) -> Grade:
    """The last letter that stands alone, or else the first letter."""
    span = _pepo_span(response).upper()
    letters = re.findall(r"\b[A-Z]\b", span)[-1:] or re.findall("[A-Z]", span)[:1]
    return Grade(letters[0] if letters else None, letters == [question.truth.upper()])


def exact_name(response: str, question: Question) -> Grade:
    answer = closed_answer(response)
    return Grade(answer, answer == question.truth)


def exact_letter(response: str, question: Question) -> Grade:
    answer = closed_answer(response)
    return Grade(answer, answer is not None and answer == options.true_letters(question.truth, question.choices))


def vlm_r1(response: str, question: Question) -> Grade:
    """Four integers inside braces inside the answer span, and an IoU strictly above the threshold."""
    braced = (closed_answer(response) or "").partition("{")[2].rpartition("}")[0]
    numbers = _FOUR_INTEGERS.search(braced)
    found = (float(numbers[1]), float(numbers[2]), float(numbers[3]), float(numbers[4])) if numbers else None
    overlap = graders.best_iou(found, question)
    return Grade(found, overlap > graders.IOU_THRESHOLD, iou=overlap)


def papo(response: str, question: Question) -> Grade:
    """mathruler on the last box, with no white space around <, > and /."""
    answer = last_box(response)
    if answer is None:
        return Grade(None, False)
    return _mathruler("".join(part.strip() for part in re.split("([<>/])", answer)), question.truth)


def _pepo_span(response: str) -> str:
    span = response.partition("<answer>")[2].partition("</answer>")[0] if "<answer>" in response else response
    return last_box(span) or span.strip()


def _mathruler(answer: str, truth: str) -> Grade:
    return Grade.of(answer, len(answer) <= MAX_ANSWER_CHARS and sandbox.equivalent(answer, truth))
