"""The one order in which training, `eval` and `score` read a response.

First the thinking is dropped. Then the marked answer is taken, and only a response without one is read as prose.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter

from verl_pepo.rewards import graders, marks, maths
from verl_pepo.rewards.question import Grade, Question
from verl_pepo.rewards.responses import BOX, without_special_tokens

Grader = Callable[[str, Question], Grade]

# How model families open and close their thinking and their marks.
_DIALECTS = {
    ("<think>", "</think>"): [
        ("◁think▷", "◁/think▷"),
        ("[THINK]", "[/THINK]"),
        ("<|think|>", "<|/think|>"),
        ("<|begin_of_thought|>", "<|end_of_thought|>"),
        ("<|START_THINKING|>", "<|END_THINKING|>"),
        ("<|channel|>analysis", "<|channel|>final"),
        ("<|channel>thought", "<channel|>"),
    ],
    (BOX, "}"): [("<|begin_of_box|>", "<|end_of_box|>"), ("\\boxed {", "}")],
    ("\n", "\n"): [(f"<{name}>", f"</{name}>") for name in ("output", "solution", "response")],
}
_USUAL = {
    spelling: tag
    for tags, pairs in _DIALECTS.items()
    for pair in pairs
    for spelling, tag in zip(pair, tags, strict=True)
}
_DIALECT = re.compile("|".join(re.escape(spelling) for spelling, tag in _USUAL.items() if spelling != tag))
_ANSWER_TAG = re.compile(r"<(/?)(?i:answer|final[_ ]?answer|conclusion)>")
_THINKING_TAG = re.compile(
    r"<(/?)((?i:(?:\w{1,9}:)?think(?:ing)?|thoughts?|reason(?:ing)?|reflection|analysis|explanation|scratchpad)"
    r"|SUMMARY|CAPTION)>"
)


def grade_response(grader: Grader, response: str, question: Question, *, marked_only: bool = False) -> Grade:
    """Grades a whole response. With `marked_only`, as where the prompt asks for a mark, prose earns nothing."""
    text = without_thinking(response)
    wants_box = grader is graders.box
    answer = marks.marked_answer(text, opens_json=not (wants_box or question.truth.startswith("{")))
    given = answer.text if answer.marked or not marked_only else ""
    if wants_box:
        return grader(given, question)
    grade = _by_votes(grader, given, question) if given else Grade(None, False)
    # Beside "The answer is (B)", a boxed value that is no option is a step.
    if grade.unclear and answer.marked and BOX in text and question.choices and maths.is_quantity(given):
        return _by_votes(grader, letter, question) if (letter := marks.announced_letter(text)) else grade
    return grade


def without_thinking(response: str) -> str:
    """The text outside the thinking or, if there is none, the mark with which the thinking ends.

    A block that is never closed runs to the end, and one that the prompt opened runs from the start.
    """
    response = _ANSWER_TAG.sub(r"<\1answer>", _DIALECT.sub(lambda match: _USUAL[match[0]], response))
    first, *rest = _THINKING_TAG.split(without_special_tokens(response))
    if not rest:  # the prompt may have opened a block that the response never closes
        return "" if marks.is_draft(first) else first.strip()
    outside, last = [first], first
    opened: set[str] = set()
    for closes, name, text in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        if not closes:
            opened.add(name)
        elif name in opened:
            opened.remove(name)
        else:
            outside, opened = [], set()
        if not opened:
            outside.append(text)
        last = text if text.strip() else last
    return "\n".join(outside).strip() or marks.closing_mark(last.strip(), takes_box=not opened)


def _by_votes(grader: Grader, answer: str, question: Question) -> Grade:
    questions = [replace(question, answer=truth) for truth in question.votes] or [question]
    return max((grader(answer, each) for each in questions), key=attrgetter("correct", "gave_up"))
