"""Verdicts for saved responses, by the graders that training uses or by a benchmark's published rule."""

import math
import re
from collections.abc import Iterable
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import CUSTOM, asks_for_box
from verl_pepo.evaluation.responses import Response
from verl_pepo.rewards import graders, options
from verl_pepo.rewards.coordinates import Coordinates
from verl_pepo.rewards.question import Grade, Question
from verl_pepo.rewards.reading import Grader, grade_response
from verl_pepo.rewards.rules import RULES
from verl_pepo.rewards.tasks import grade_custom

_VERDICT_COLUMNS = ("extracted", "correct", "rule", "iou", "gave_up", "unclear")


def grader_of(dataset: str, rule: str) -> Grader:
    """Returns the grader of whole responses to a dataset's questions."""
    in_training, published = RULES.get(dataset) or (None, None)

    def by_default(response: str, question: Question) -> Grade:
        grader = in_training or (graders.box if asks_for_box(CUSTOM, question.details) else grade_custom)
        return grade_response(grader, response, _checked(question))

    if rule == "default":
        return by_default
    if published is None:
        raise UserError(f"{dataset} has no published rule. Leave out --rule.")
    return published


def graded(
    responses: Iterable[Response], dataset: str, rule: str, coordinates: Coordinates | None = None
) -> list[Response]:
    """Returns the responses with their verdicts. `coordinates` outranks a row's own `box_scale`."""
    grader = grader_of(dataset, rule)
    results = []
    for response in responses:
        text, answer = response.required("response"), response.required("answer")
        try:
            scale = _box_scale(response, coordinates) if asks_for_box(dataset, response.columns) else (1.0, 1.0)
            grade = _grade(grader, text, Question(answer, response.columns, scale))
        except UserError as error:
            raise UserError(f"{response.where}: {error}") from None
        row = {name: value for name, value in response.row.items() if name.strip().lower() not in _VERDICT_COLUMNS}
        row |= {"extracted": grade.extracted, "correct": grade.correct, "rule": rule}
        if grade.iou is not None:
            row["iou"] = grade.iou
        if grade.gave_up:
            row["gave_up"] = True
        if grade.unclear and rule == "default" and text is not None:
            row["unclear"] = True
        results.append(Response(response.where, row))
    return results


def _checked(question: Question) -> Question:
    """Indices that count from 1 would shift every verdict. The last option's index gives them away."""
    truth = question.truth
    choices = question.choices if truth.isdecimal() else []
    is_their_count = truth == str(len(choices))
    if choices and is_their_count and not re.search(r"\d", "".join(choices)) and not options.key(truth, choices):
        raise UserError(
            f"The answer {truth} is none of the {truth} choices, whose indices count from 0. "
            "Give each answer as its option's letter or text."
        )
    return question


def _grade(grader: Grader, response: Any, question: Question) -> Grade:
    if isinstance(response, list | dict):
        raise UserError("The response is not text. Give each response a line of its own, with the question's id.")
    blank = isinstance(question.answer, list) and all(item is None or not str(item).strip() for item in question.answer)
    if question.answer is None or isinstance(question.answer, dict) or not question.truth or blank:
        raise UserError(f"The answer is {question.answer!r:.80}. Give the true answer, or remove the row.")
    return Grade(None, False) if response is None else grader(str(response), question)


def _box_scale(response: Response, coordinates: Coordinates | None) -> tuple[float, float]:
    if coordinates:
        return coordinates.scale(response.columns)
    match response.columns.get("box_scale"):
        case None:
            return 1.0, 1.0
        case [int() | float() as across, int() | float() as down] if 0 < across < math.inf and 0 < down < math.inf:
            return across, down
    raise UserError("The box_scale is not two positive numbers. Give the pixels per unit, across and down.")
