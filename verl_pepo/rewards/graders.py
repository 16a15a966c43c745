"""The graders. Each takes the answer part of a response and the question."""

import re
import unicodedata
from collections.abc import Callable
from operator import attrgetter
from string import ascii_uppercase

from verl_pepo.rewards import maths, options
from verl_pepo.rewards.boxes import Box, first_box, iou
from verl_pepo.rewards.markup import plain, without_article
from verl_pepo.rewards.prose import DOUBT, MAX_ANSWER_CHARS, POLARITY, Passage, stated_value, yes_or_no
from verl_pepo.rewards.quantities import stated_quantity
from verl_pepo.rewards.question import Grade, Question

IOU_THRESHOLD = 0.5
_OPTION_LABEL = re.compile(
    r"\A(?:\([A-E]\)|[A-E][.)])\s+(?=[-\d$\\√])"
)  # models write one where there are no options too
_LABELLED_TRUTH = re.compile(r"\(?([A-H])(?:\)[.:]? *|[.:] +)(?!.*\([A-H]\))([^\s+*/^=].*)")
_SENTENCE_WORDS = 3
_LETTER_RUN = re.compile("(?=..)A?B?C?D?E?F?G?H?")
_ITEM_END = re.compile(r",? (?:and|&) |[,;] *|、|和")


def open_ended(answer: str, question: Question) -> Grade:
    """A number, an expression, yes or no, or a few words, alone or in a sentence."""
    return _against_truths(answer, question, _same_value)


def option_or_open(answer: str, question: Question) -> Grade:
    """Grades by option if the true answer names one, and otherwise as `open_ended`."""
    listed = question.choices
    choices, keys = options.unlabelled(listed), [options.key(truth, listed) for truth in question.truths]
    if not (any(keys) if choices else all(keys)):
        return _against_truths(answer, question, _same_value if choices else _same_labelled_value)
    wanted = "".join(sorted(set("".join(filter(None, keys)))))
    letters = (len(wanted) > 1 and options.several(answer, choices)) or options.chosen(answer, choices)
    texts = dict(zip(ascii_uppercase, choices, strict=False))  # two options may have the same text
    given, right = ([texts.get(letter, letter) for letter in group] for group in (letters or "", wanted))
    return Grade(", ".join(letters) if letters else None, given == right)


def class_name(answer: str, question: Question) -> Grade:
    """The whole name, whatever its case, spacing, punctuation and article, alone or after "It is"."""
    if len(answer) > MAX_ANSWER_CHARS:
        return Grade(None, False)
    names = set().union(*map(_name_keys, question.truths))
    if names & _name_keys(answer):
        return Grade(answer, True)
    if len(answer.split()) < _SENTENCE_WORDS:
        return Grade(answer, False)
    sentences = Passage(answer).sentences
    stated = stated_value(sentences[0]) if len(sentences) == 1 and not DOUBT.search(answer) else ""
    return Grade(stated or None, bool(names & _name_keys(stated)))


def _against_truths(answer: str, question: Question, compare: Callable[[str, str], Grade]) -> Grade:
    if answer == question.truth:
        return Grade(answer, True)
    grades = [compare(answer, truth) for truth in question.truths]
    return max(grades, key=attrgetter("correct", "gave_up"))


def _same_value(answer: str, truth: str) -> Grade:
    verdict = _same_items(answer, truth) or maths.plainly_equal(answer, truth)
    if verdict or (verdict is False and maths.is_quantity(answer)):
        return Grade(answer, verdict)
    answer = _OPTION_LABEL.sub("", answer)
    passage = Passage(answer)
    if (polarity := POLARITY.get(truth.lower().rstrip(".。"))) is not None:
        said = yes_or_no(passage)
        return Grade(said or None, POLARITY.get(said or "") is polarity)
    statement = "".join(passage.statements[:1])
    value = "" if passage.second_thoughts or DOUBT.search(statement) else stated_value(statement)
    if value and _same_items(value, truth):
        return Grade(value, True)
    if passage.announced and not passage.second_thoughts and statement.casefold() == truth.casefold():
        return Grade(statement, True)  # which may itself sound like a denial
    quantity = None if maths.is_formula(answer) else stated_quantity(passage)
    # A closing remark may hold a number that is not the answer.
    outranked = re.search(r"\d", value) and maths.is_quantity(value) and not maths.plainly_equal(value, quantity or "")
    if not outranked and maths.plainly_equal(value, truth):
        return Grade(value, True)
    verdict = maths.equal(quantity or answer, truth)
    # Words are no answer to a question that asks for a number.
    is_read = quantity or (value and (maths.is_formula(answer) or not maths.is_quantity(truth)))
    return Grade.of(quantity or answer, verdict) if is_read or verdict is not False else Grade(None, False)


def _same_items(answer: str, truth: str) -> bool:
    """Whether the truth lists several things, as "[Peru, Chile]" does, and the answer lists them in that order."""
    if len(answer) > MAX_ANSWER_CHARS or not re.search(r"^\[.*\]$|\D,|,\D|[、&]", f"{truth}\n{answer}", re.MULTILINE):
        return False
    given, wanted = (_ITEM_END.split(re.sub(r"^\[(.*)\]$", r"\1", plain(text))) for text in (answer, truth))
    return len(given) == len(wanted) and all(map(maths.plainly_equal, given, wanted))


def _same_labelled_value(answer: str, truth: str) -> Grade:
    """Grades a row without choices, whose truth may be "AC", or "B. 30", of which the letter or the text is enough."""
    if _LETTER_RUN.fullmatch(truth) and len(letters := options.named_letters(answer) or "") > 1:
        return Grade(", ".join(letters), letters == truth)
    if not (label := _LABELLED_TRUTH.fullmatch(truth)) or maths.plainly_equal(answer, truth):
        return _same_value(answer, truth)
    letter, text = label[1], label[2]
    if not (named := options.named_letters(answer)):
        return _same_value(answer, text)
    # "E. coli" looks like an option, and "E. faecalis" is not the same one.
    given = options.split_label("".join(Passage(answer).statements[:1]))
    differs = truth[1] == "." and text[0].isalpha() and given and not maths.plainly_equal(given[1], text)
    return Grade(named, named == letter and not differs)


def box(answer: str, question: Question) -> Grade:
    found = first_box(answer)
    overlap = best_iou(found, question)
    return Grade(found, overlap >= IOU_THRESHOLD, iou=overlap)


def best_iou(found: Box | None, question: Question) -> float:
    """Returns the IoU with the true box that matches best, in the original image's pixels."""
    targets, (across, down) = question.boxes, question.box_scale
    if found is None:
        return 0.0
    scaled = found[0] * across, found[1] * down, found[2] * across, found[3] * down
    return max(iou(scaled, target) for target in targets)


def _name_keys(name: str) -> set[str]:
    return {_name_key(text) for text in {name, without_article(plain(name))}} - {""}


def _name_key(name: str) -> str:
    letters = unicodedata.normalize("NFKC", plain(name)).casefold()
    # Marks such as Hindi's vowel signs tell names apart, as do the signs of "C++" and "C#".
    return "".join(char for char in letters if unicodedata.category(char)[0] in "LMNS" or char == "#")
