"""The answer that a text marks with tags, a JSON key or a box. Everything here takes time linear in the text."""

import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

from verl_pepo.rewards.markup import plain
from verl_pepo.rewards.prose import GUESS, MAX_ANSWER_CHARS, REJECTION, THINKS_ON
from verl_pepo.rewards.question import literal
from verl_pepo.rewards.responses import BOX, last_box

_ANSWER_KEY = re.compile(r"(?:(?:final|correct)[_ ]?)?(?:answer|答案)", re.IGNORECASE)
_ANSWER_ENTRY = re.compile(rf"""[{{,]\s*+"?{_ANSWER_KEY.pattern}"?\s*+:\s*+""", re.IGNORECASE)
_REMARK_KEY = re.compile(
    r"think|thought|reason|analysis|explanation|rationale|step|confidence|unit|error", re.IGNORECASE
)
_FENCE = re.compile(r"\A```(?:json)?|```\Z")
_LATEX_COMMAND = re.compile(r'(\\["\\]|\\u[0-9a-fA-F]{4}|\\n)|\\')  # JSON would read \frac as a control character

_CUE = (
    r"(?i:\b(?:answer|(?:correct|right|best) (?:option|choice))(?: is\b|:)|\b(?:choose|select)\b|答案[是为:]|故选)"
    r":?\s*+"
)
_LETTER = r"(?i:option )?\(?([A-Z])(?![A-Za-z]| [a-z])"
_ANNOUNCED = re.compile(rf"{_CUE}(?:{_LETTER}|-?\d|\\|(?i:yes|no)\b)")
_DOUBTED = re.compile(rf"(?:{GUESS.pattern}|\bnot|n't)(?: it| is| it's| be)*\W*\Z", re.IGNORECASE)
_TAKEN_BACK = re.compile(
    r"\A\?|(?:\A|[.!,\n。] *+)(?:(?:but|oh|hmm),? )?(?:wait\b|no[,.!]|actually,? (?:it|there)|that is wrong|不对)",
    re.IGNORECASE,
)
_ALTERNATIVE = re.compile(r",? ?(?:or\b|或)\W*(?:maybe |perhaps )?[\dA-Z]")
_JOINER = re.compile(r"[,、]|,? ?(?:and|or|[和或])")
_CONTEXT_CHARS = 80
_MOST_BOXES = 10
_DRAFT_WORDS = 8  # more than a closing courtesy has


class Answer(NamedTuple):
    text: str
    marked: bool


def marked_answer(text: str, *, opens_json: bool) -> Answer:
    """What the marks hold, or else the prose. They may nest: tags, then JSON, then a box."""
    marked = False
    for step in (_tagged, _in_json, _boxed) if opens_json else (_tagged, _boxed):
        text, found = step(text)
        marked = marked or found
    return Answer(text.strip(), marked)


def closing_mark(thought: str, *, takes_box: bool) -> str:
    """The answer tags or the box with which a thought ends. Any earlier mark is a draft."""
    opening = "<answer>" if thought.endswith("</answer>") else BOX
    before, found, rest = thought.rpartition(opening)
    if not found or _DOUBTED.search(before[-_CONTEXT_CHARS:]):
        return ""
    ends_in_box = takes_box and last_box(thought) is not None and not re.search(r"[\w?]", _after_box(rest))
    return found + rest if opening != BOX or ends_in_box else ""


def is_draft(text: str) -> bool:
    """Whether a text goes on after its last mark and breaks off in the middle of a sentence."""
    after = text.rpartition("</answer>")[2]
    if last_box(after) is not None:
        after = _after_box(after.rpartition(BOX)[2])
    if after == text or _ANNOUNCED.search(after) or not re.search(r"[.!?\n]\s", after):
        return False
    return len(after.split()) >= _DRAFT_WORDS and re.search(r"(?:[a-z]|[,:=+])\Z", after.rstrip()) is not None


def announced_letter(text: str) -> str | None:
    """The letter after "The answer is", if that is always the same one."""
    letters = set(_ANNOUNCED.findall(plain(f"{text[:MAX_ANSWER_CHARS]}\n{text[-MAX_ANSWER_CHARS:]}"))) - {""}
    return letters.pop() if len(letters) == 1 else None


def _tagged(text: str) -> Answer:
    """The text between answer tags. Spans that differ are no answer, and an unclosed one is no mark."""
    parts = text.split("<answer>")[1:]
    if spans := {part.partition("</answer>")[0].strip() for part in parts if "</answer>" in part}:
        return Answer(spans.pop() if len(spans) == 1 else "", True)
    return Answer((parts[-1] if parts else text).replace("</answer>", "\n"), False)


def _in_json(text: str) -> Answer:
    """The value under the key "answer", or else the one value of an object that is not a remark."""
    bare = _FENCE.sub("", text.strip()).strip()
    if "{" not in bare:
        return Answer(text, False)
    bare = _LATEX_COMMAND.sub(lambda escape: escape[1] or "\\\\", bare)
    if bare.startswith("{") and isinstance(entries := literal(bare), dict) and entries:
        named = [value for key, value in entries.items() if _ANSWER_KEY.fullmatch(str(key))]
        values = named[-1:] or [value for key, value in entries.items() if not _REMARK_KEY.search(str(key))]
        if len(values) != 1 or not isinstance(values[0], dict):
            return Answer(_written(values[0]) if len(values) == 1 else "", True)
    # The key may be nested, in a sentence, or in an object that is not valid.
    _, *parts = _ANSWER_ENTRY.split(bare) if re.search(r'\{\s*+(?:"|\w+:)', bare) else [""]
    if not parts:
        return Answer("", True) if re.match(r'\{\s*+"\w+":', bare) else Answer(text, False)
    found = set(map(_first_value, parts))
    return Answer(found.pop() if len(found) == 1 else "", True)


def _first_value(text: str) -> str:
    with suppress(ValueError, RecursionError):
        return _written(json.JSONDecoder(strict=False).raw_decode(text)[0])
    unquoted = re.match(r'([^"{}]+)(?:\}|, *")', text)
    return unquoted[1] if unquoted else ""


def _written(value: Any) -> str:
    if isinstance(value, list):
        items = ", ".join(map(str, value))
        return items if len(value) == 1 or all(isinstance(item, str) for item in value) else f"[{items}]"
    return "" if value is None or isinstance(value, dict) else str(value)


def _boxed(text: str) -> Answer:
    """The last box, with those listed beside it, unless the text doubts it or goes on to another answer."""
    if (content := last_box(text)) is None:
        return Answer(text, False)
    before, _, rest = text.rpartition(BOX)
    after = plain(_after_box(rest)[:MAX_ANSWER_CHARS])
    if REJECTION.match(after) or any(sign.search(after) for sign in (_ANNOUNCED, _TAKEN_BACK, THINKS_ON)):
        return Answer(after, True)
    if _DOUBTED.search(before[-_CONTEXT_CHARS:]) or _ALTERNATIVE.match(after):
        return Answer(text, False)
    for _ in range(_MOST_BOXES):
        if (earlier := last_box(before)) is None:
            break
        before, _, rest = before.rpartition(BOX)
        if not _JOINER.fullmatch(gap := plain(_after_box(rest)[:_CONTEXT_CHARS])):
            break
        content = content if earlier == content else f"{earlier} {gap} {content}".replace(" ,", ",")
    return Answer(content, True)


def _after_box(rest: str) -> str:
    """What follows a balanced box, given the text from its opening brace on."""
    return rest.lstrip().removeprefix(last_box(BOX + rest) or "").lstrip()[1:]
