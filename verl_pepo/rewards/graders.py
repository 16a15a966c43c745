"""The graders. Each takes the answer part of a reply and the question."""

import re
import unicodedata
from string import ascii_uppercase

from verl_pepo.rewards import maths, options
from verl_pepo.rewards.boxes import Box, first_box, iou
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, closing_statements, plain, stated_value
from verl_pepo.rewards.question import Grade, Question

IOU_THRESHOLD = 0.5
_OPTION_LABEL = re.compile(
    r"\A(?:\([A-E]\)|[A-E][.)])\s+(?=[-\d$\\√])"
)  # models write one where there are no options too


def open_ended(answer: str, question: Question) -> Grade:
    """A number, an expression or a few words, alone or at the end of a sentence."""
    truth = question.truth
    verdict = maths.plainly_equal(answer, truth)
    if verdict or (verdict is False and maths.amount(answer) is not None):
        return Grade(answer, verdict)
    answer = _OPTION_LABEL.sub("", answer)
    for statement in closing_statements(answer)[:1]:
        if maths.plainly_equal(value := stated_value(statement), truth):
            return Grade(value, True)
    answer = maths.stated_quantity(answer) or answer
    return Grade.of(answer, maths.equal(answer, truth))


def option_or_open(answer: str, question: Question) -> Grade:
    """By option if the true answer is a letter or one of the row's choices, and otherwise as `open_ended`."""
    choices, wanted = question.choices, true_letters(question)
    if wanted is None:
        return open_ended(answer, question)
    letters = options.chosen(answer, choices)
    if letters is None and len(wanted) > 1 and re.fullmatch("[A-Z]+", answer):
        letters = "".join(sorted(answer))
    texts = dict(zip(ascii_uppercase, choices, strict=False))  # two options may have the same text
    given, right = ([texts.get(letter, letter) for letter in group] for group in (letters or "", wanted))
    return Grade(", ".join(letters) if letters else None, given == right)


def true_letters(question: Question) -> str | None:
    truth, choices = question.truth, question.choices
    offered = ascii_uppercase[: len(choices) or None]
    letters = options.as_letters(truth) if len(truth) <= MAX_ANSWER_CHARS else None
    if letters and not (set(letters) <= set(offered) and (choices or re.search("[A-Z]", truth))):
        letters = None  # a variable, such as x
    if truth in choices[: len(offered)] and not (letters and len(truth) == 1):
        return offered[choices.index(truth)]
    return letters


def class_name(answer: str, question: Question) -> Grade:
    """The whole name, whatever its case, spacing and punctuation."""
    name = _name_key(answer) if len(answer) <= MAX_ANSWER_CHARS else ""
    return Grade(answer, name != "" and name == _name_key(question.truth))


def box(answer: str, question: Question) -> Grade:
    found = first_box(answer)
    overlap = best_iou(found, question)
    return Grade(found, overlap >= IOU_THRESHOLD, iou=overlap)


def best_iou(found: Box | None, question: Question) -> float:
    """With the true box that matches best, in the original picture's pixels."""
    targets, (across, down) = question.boxes, question.box_scale
    if found is None:
        return 0.0
    scaled = found[0] * across, found[1] * down, found[2] * across, found[3] * down
    return max(iou(scaled, target) for target in targets)


def _name_key(name: str) -> str:
    letters = unicodedata.normalize("NFKC", plain(name)).casefold()
    # Marks such as Hindi's vowel signs tell names apart, as do the signs of "C++" and "C#".
    return "".join(char for char in letters if unicodedata.category(char)[0] in "LMNS" or char == "#")
