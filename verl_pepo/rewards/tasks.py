"""One reward function per task, with the signature of veRL's `custom_reward_function`.

`score` is the reward. The other keys are logged. A row of a known dataset is graded as `eval` grades it, and any
other row by the task's own grader. Where the prompt asks for tags or a box, prose earns nothing, unlike in `eval`.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.rewards import graders
from verl_pepo.rewards.boxes import is_json_box
from verl_pepo.rewards.coordinates import Coordinates
from verl_pepo.rewards.question import Grade, Question
from verl_pepo.rewards.reading import Grader, grade_response
from verl_pepo.rewards.responses import closed_answer, follows_boxed_template, follows_template
from verl_pepo.rewards.rules import RULES
from verl_pepo.rewards.votes import accepted

# Two details of a row of the user's own, which `eval` also saves with each response.
GRADED_AS = "graded_as"  # CLASS_NAME, or the dataset whose grader applies
ALSO_CORRECT = "also_correct"  # further true answers
CLASS_NAME = "class_name"
_VALUE = re.compile(r"-[\d.]+|\d*\.\d+|.*\\[a-z]+.*")  # as names, -3 and 3 would be the same, as would 1.5 and 15


def geometry(solution_str: str, ground_truth: Any, **row: Any) -> dict[str, float]:
    """Format reward + accuracy reward, each 0 or 1."""
    return _reward(follows_template(solution_str), _grade(graders.option_or_open, solution_str, ground_truth, row))


def grounding(
    solution_str: str,
    ground_truth: Any,
    *,
    model: str | None = None,
    coordinates: str = "pixels",
    processor_kwargs: Mapping[str, Any] | None = None,
    **row: Any,
) -> dict[str, float]:
    """Format reward, which asks for JSON as well, + IoU with the true box that matches best."""
    scale = Coordinates(coordinates, model, processor_kwargs).scale(_details(row))
    grade = grade_response(graders.box, solution_str, Question(ground_truth, box_scale=scale), marked_only=True)
    well_formed = float(follows_template(solution_str) and is_json_box(closed_answer(solution_str) or ""))
    overlap = grade.iou or 0.0
    parts = {"format": well_formed, "acc": float(grade.correct), "iou": overlap, "unclear": float(grade.unclear)}
    return {"score": well_formed + overlap, **parts}


def classification(solution_str: str, ground_truth: Any, **row: Any) -> dict[str, float]:
    """Format reward + accuracy reward, each 0 or 1."""
    return _reward(follows_template(solution_str), _grade(graders.class_name, solution_str, ground_truth, row))


def puzzle(solution_str: str, ground_truth: Any, **row: Any) -> dict[str, float]:
    """The same sum as geometry's, whose grader reads option letters too."""
    return geometry(solution_str, ground_truth, **row)


def virl39k(solution_str: str, ground_truth: Any, **row: Any) -> dict[str, float]:
    """0.1 x format reward + 0.9 x accuracy reward."""
    grade = _grade(graders.option_or_open, solution_str, ground_truth, row)
    return _reward(follows_boxed_template(solution_str), grade, weights=(0.1, 0.9))


def custom(solution_str: str, ground_truth: Any, **row: Any) -> dict[str, float]:
    """The reward for the instruction that the row was prepared with. Under `none`, the accuracy, also of prose."""
    instruction = (row.get("extra_info") or {}).get("instruction")
    if instruction == "none":
        grade = _grade(graders.option_or_open, solution_str, ground_truth, row, marked_only=False)
        return {"score": float(grade.correct), **_metrics(grade)}
    rewards: dict[Any, Callable] = {"geometry": geometry, "puzzle": puzzle, "grounding": grounding, "boxed": virl39k}
    if instruction not in rewards:
        raise UserError(
            f"The reward `custom` needs extra_info.instruction, and a row has {instruction!r}. Use task=custom with "
            "its own data.custom_cls, or a subclass of it."
        )
    return rewards[instruction](solution_str, ground_truth, **row)


def grade_custom(answer: str, question: Question, default: Grader = graders.option_or_open) -> Grade:
    """Grades a row that is of no known dataset, in training and in `eval` alike."""
    name, others = str(question.details.get(GRADED_AS)), question.details.get(ALSO_CORRECT) or []
    if not isinstance(others, list):
        raise UserError(f"{ALSO_CORRECT} is {others!r:.80}. Give a list of the further true answers.")
    grader = RULES[name].grader if name in RULES else graders.class_name if name == CLASS_NAME else default
    truths = accepted([str(question.answer), *map(str, others)]) if others else [question.answer]
    grades = [grader(answer, replace(question, answer=truth)) for truth in truths]
    return next((grade for grade in grades if grade.correct), grades[0])


def could_be_class(truth: Any, details: Mapping[str, Any]) -> bool:
    """Whether `classification` can grade it."""
    return not details.get("choices") and not _VALUE.fullmatch(str(truth).strip())


def is_true_box(truth: Any) -> bool:
    """Whether `grounding` can grade it."""
    try:
        return bool(Question(truth).boxes)
    except UserError:
        return False


def _grade(default: Grader, response: str, truth: Any, row: Mapping[str, Any], marked_only: bool = True) -> Grade:
    rule = RULES.get(row.get("data_source", ""))
    grader = rule.grader if rule else partial(grade_custom, default=default)
    return grade_response(grader, response, Question(truth, _details(row)), marked_only=marked_only)


def _details(row: Mapping[str, Any]) -> Mapping[str, Any]:
    details = (row.get("extra_info") or {}).get("details") or {}
    return json.loads(details) if isinstance(details, str) else details


def _reward(well_formed: bool, grade: Grade, weights: tuple[float, float] = (1.0, 1.0)) -> dict[str, float]:
    score = weights[0] * well_formed + weights[1] * grade.correct
    return {"score": score, "format": float(well_formed), **_metrics(grade)}


def _metrics(grade: Grade) -> dict[str, float]:
    return {"acc": float(grade.correct), "grader_gave_up": float(grade.gave_up), "unclear": float(grade.unclear)}
