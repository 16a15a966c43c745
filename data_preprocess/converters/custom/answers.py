"""A user's true answer as one text: from a list, or as the letter of one of the row's options."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from string import ascii_uppercase
from typing import Any

from verl_pepo.data_preprocess.chat import TURNS_AS_TEXT, read_chat
from verl_pepo.data_preprocess.conversion import Unsettled
from verl_pepo.data_preprocess.converters.custom.text import tidy, with_backslashes
from verl_pepo.data_preprocess.flags import Flags
from verl_pepo.data_preprocess.readers.record import ClassName, Number, is_blank, unfold
from verl_pepo.errors import UserError
from verl_pepo.rewards.question import final_answer
from verl_pepo.rewards.responses import closed_answer, last_box
from verl_pepo.rewards.votes import accepted

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBERS = re.compile(rf"\s*\[\s*(?>{_NUMBER})(?:[,\s]+(?>{_NUMBER}))*\s*\]\s*")
_WHOLE = re.compile(r"(\d{1,9})(?:\.0)?")  # pandas saves a column with gaps as floats
_LABELLED = re.compile(r"(?:.*\banswer(?: is:?|:)\s*)?(?:option )?\(?([a-z])(?:[).:]+\s*(.*))?", re.I | re.S)
_NO_NAME = re.compile(rf"{_NUMBER}|yes|no|true|false", re.IGNORECASE)  # classes that are graded as values
_LETTERS = re.compile(r"[A-Z](?:(?:[,;&\s]|and)*[A-Z])+")
_LONG_WORDS = 20
_LONG = "the answer is a long text, which a response must match whole; for a short one, use --column answer=NAME"


@dataclass(frozen=True)
class Truth:
    text: str
    others: Sequence[str] = ()  # which are correct as well
    notes: Sequence[str] = ()
    is_class: bool = False


@dataclass
class Numbering:
    """Whether a source's answers are options' texts, letters or positions, and from where those count."""

    _other_answers: int = 0
    _not_texts: int = 0
    _spellings: set[tuple[bool, bool]] = field(default_factory=set)  # whether an answer is a letter, and a text
    _outside: Counter[tuple[bool, int]] = field(default_factory=Counter)  # by whether it is a text, and the first

    def add(self, answer: Any, options: Sequence[str]) -> None:
        for item in _items(unwrapped(answer), options, numbers=True):
            text = str(item).strip()
            is_text = _letter_of_text(text, options) is not None
            self._spellings.add((text in dict(_lettered(options)), is_text))
            if not (whole := _WHOLE.fullmatch(text)):
                self._other_answers += not is_blank(item)
                continue
            self._not_texts += not is_text
            for first in (0, 1):
                self._outside[is_text, first] += not 0 <= int(whole[1]) - first < len(options)

    @property
    def never_letters(self) -> bool:
        """Whether some answer can only be an option's text, and none can only be a letter."""
        return (False, True) in self._spellings and (True, False) not in self._spellings

    @property
    def may_be_positions(self) -> bool:
        return not self._other_answers and min(self._misses(True)) <= self._not_texts

    @property
    def all_positions(self) -> bool:
        return not self._other_answers and min(self._misses(True)) < self._not_texts

    @property
    def first(self) -> int | None:
        from_0, from_1 = self._misses(self.all_positions)
        return None if from_0 == from_1 else int(from_1 < from_0)

    def _misses(self, with_texts: bool) -> list[int]:
        return [self._outside[False, first] + with_texts * self._outside[True, first] for first in (0, 1)]


def unwrapped(answer: Any) -> Any:
    """Out of an assistant's turn, veRL's reward_model, or <answer> tags."""
    if isinstance(answer, str) and TURNS_AS_TEXT.match(answer):
        answer = unfold(answer)
    turns = answer if isinstance(answer, list) else [answer]
    if turns and all(isinstance(turn, dict) and turn.keys() & {"role", "from"} for turn in turns):
        answer = read_chat([{"role": "user", "content": ""}, *turns] if len(turns) == 1 else turns).response
    if isinstance(answer, dict):
        answer = next((answer[key] for key in ("ground_truth", "answer", "text") if key in answer), answer)
    span = closed_answer(answer) if isinstance(answer, str) else None
    return answer if span is None else span


def read_truth(answer: Any, options: Sequence[str], numbering: Numbering, flags: Flags, column: str | None) -> Truth:
    has_votes = column == "answers" and _has_repeats(list(map(str, _items(answer, options, numbers=True))))
    items = with_backslashes(_items(answer, options, numbers=bool(options or flags.answer_list or has_votes)), flags)
    if any(isinstance(item, list) for item in items):
        return Truth(_written(items))
    texts = [tidy(str(item).lower() if isinstance(item, bool) else item, "answer") for item in items]
    texts = [text if text in options else final_answer(text) for text in texts]
    notes = (
        [_LONG] if not options and any(len(text.split()) > _LONG_WORDS and not last_box(text) for text in texts) else []
    )
    if options:
        found = [_letters(text, options, numbering, flags) for text in texts if text]
        texts, notes = [letters for letters, _ in found], [note for _, note in found if note][:1]
    distinct = [text for text, _ in Counter(filter(None, texts)).most_common()]
    are_numbers = not options and len(items) > 1 and all(isinstance(item, Number | int | float) for item in items)
    are_numbers = are_numbers and not (has_votes and flags.answer_list != "all")
    is_class = not options and all(isinstance(item, ClassName) and not _NO_NAME.fullmatch(item) for item in items)
    if len(distinct) < 2 and not are_numbers:
        return Truth("".join(distinct), notes=notes, is_class=is_class)
    are_letters = all(re.fullmatch("[A-Z]", text) for text in distinct)
    if not (choice := flags.apply("answer_list")):
        are_parts = are_numbers or (is_class and not has_votes) or (are_letters and not _has_repeats(texts))
        choice, other = ("all", "any") if are_parts else ("any", "all")
        notes.append(
            f"the answer is a list, and a response needs {choice} of its items; --answer-list {other} changes that"
        )
    if choice == "any":
        agreed = accepted([text for text in texts if text])
        if len(agreed) < len(distinct):
            notes.append("the answers are annotators' votes, and one that too few of them gave is not correct")
        return Truth(agreed[0], agreed[1:], notes, is_class)
    return Truth(_written(items) if are_numbers else ", ".join(sorted(distinct) if are_letters else texts), notes=notes)


def read_options(values: Sequence[Any], flags: Flags | None = None) -> list[str]:
    """Reads one cell that holds them all, or one cell each. It drops their labels, which the prompt adds."""
    cells = _listed(values[0]) if len(values) == 1 else list(values)
    options = [_written(cell, "options") for cell in (with_backslashes(cells, flags) if flags else cells)]
    while options and not options[-1]:
        options.pop()
    if "" in options:
        raise UserError(f"option {options.index('') + 1} is empty, and a later one is not. Fill it in.")
    labels = [re.fullmatch(rf"\(?{letter}[).:]\s*(\S.*)", text, re.I | re.S) for letter, text in _lettered(options)]
    return [label[1] for label in labels if label] if 1 < len(labels) == len(options) and all(labels) else options


def lists_options(question: str, options: Sequence[str]) -> bool:
    return all(re.search(rf"\b{letter}[).:]\s*{re.escape(text)}", question) for letter, text in _lettered(options))


def _has_repeats(texts: Sequence[str]) -> bool:
    return any(text and count > 1 for text, count in Counter(texts).items())


def _lettered(options: Sequence[str]) -> list[tuple[str, str]]:
    return list(zip(ascii_uppercase, options, strict=False))


def _items(answer: Any, options: Sequence[str], numbers: bool) -> list[Any]:
    """The items of a list, also of one in a text. Unless `numbers`, a text such as [0, 5] is one answer."""
    with suppress(UserError):
        if options and (text := _written(answer)) in options:  # which may itself look like a list
            return [text]
    if isinstance(answer, str) and not isinstance(answer, ClassName):
        if _NUMBERS.fullmatch(answer) and (len(found := re.findall(_NUMBER, answer)) == 1 or numbers):
            return [Number(number) for number in found]
        with suppress(UserError):
            listed = unfold(answer)
            if isinstance(listed, list) and listed and not any(isinstance(unwrapped(item), dict) for item in listed):
                answer = listed
    return [unwrapped(item) for item in answer] if isinstance(answer, list) else [answer]


def _written(value: Any, name: str = "answer") -> str:
    return f"[{', '.join(_written(item, name) for item in value)}]" if isinstance(value, list) else tidy(value, name)


def _listed(cell: Any) -> list[Any]:
    if isinstance(cell, str) and _NUMBERS.fullmatch(cell):
        return re.findall(_NUMBER, cell)
    if isinstance(cell, str) and re.match(r"\s*\[.*['\"]", cell) and not re.match(r"\s*\[\s*['\"{]", cell):
        return unfold(cell.replace("[", "['',", 1))[1:]  # a list that starts with a number
    cell = unfold(cell)
    if isinstance(cell, dict) and isinstance(cell.get("text"), list):
        return cell["text"]
    if isinstance(cell, dict):
        by_letter = {str(key).strip("(). ").upper(): text for key, text in cell.items()}
        if sorted(by_letter) == list(ascii_uppercase[: len(cell)]):
            return [by_letter[letter] for letter in sorted(by_letter)]
    elif isinstance(cell, list):
        return [item.get("text", item) if isinstance(item, dict) else item for item in cell]
    elif is_blank(cell):
        return []
    elif isinstance(cell, str) and len(parts := _split_options(cell)) > 1:
        return parts
    raise UserError(
        f"the options {str(cell)[:80]!r} are not a list. Write them as one, or leave them out with --column options=."
    )


def _split_options(text: str) -> list[str]:
    """At the labels A., B. and so on, or else at line breaks, bars or semicolons."""
    parts, rest = [], text
    for letter in ascii_uppercase:
        start = r"\A\s*" if letter == "A" else r"(?:[;,|]\s*|\s+)"
        if not (label := re.search(rf"{start}\(?{letter}[).:]", rest)):
            break
        parts.append(rest[: label.start()])
        rest = rest[label.end() :]
    if len(parts) > 1:
        return [*parts[1:], rest]
    return next((text.split(mark) for mark in ("\n", "|", ";") if mark in text.strip()), [text])


def _letters(answer: str, options: Sequence[str], numbering: Numbering, flags: Flags) -> tuple[str, str]:
    """The letter of the option that the answer names, or those of several, and a note if that was a choice."""
    answer, offered = last_box(answer) or answer, dict(_lettered(options))
    by_text = _letter_of_text(answer, options)
    if answer in offered:
        if by_text is None or by_text == answer:
            return answer, ""
        if numbering.never_letters:
            return by_text, "the answer is read as an option's text, as in the other rows, though it is also a letter"
        return answer, "the answer is read as a letter, though it is also an option's text"
    if whole := _WHOLE.fullmatch(answer):
        first = flags.apply("first_option")
        if first is None and by_text and not numbering.all_positions:
            doubt = "the answer is read as an option's text; if it is its position, add --first-option 0 or 1"
            return by_text, doubt * numbering.may_be_positions
        if found := _letter_at(int(whole[1]), len(offered), first, numbering):
            return found
    elif by_text:
        return by_text, ""
    elif (label := _LABELLED.fullmatch(answer)) and (letter := label[1].upper()) in offered:
        if not label[2] or _letter_of_text(label[2], options) in (None, letter):
            return letter, ""
    elif _LETTERS.fullmatch(answer) and (letters := set(re.findall("[A-Z]", answer))) <= offered.keys():
        return ", ".join(sorted(letters)), ""
    raise UserError(
        f"the answer {answer[:80]!r} is not the letter, text or position of one of the {len(options)} options. "
        "Correct it, or leave the options out with --column options=."
    )


def _letter_at(number: int, count: int, first: int | None, numbering: Numbering) -> tuple[str, str] | None:
    note = ""
    if first is None and number <= count:
        if (first := numbering.first) is None:
            raise Unsettled(
                f"the answer {number} seems to be an option's position, and the rows do not show whether that index "
                "counts from 0 or from 1. Add --first-option 0 or --first-option 1."
            )
        note = f"the answer is read as an option's position, counted from {first}; --first-option changes that"
    return (ascii_uppercase[number - first], note) if first is not None and 0 <= number - first < count else None


def _letter_of_text(answer: str, options: Sequence[str]) -> str | None:
    for key in (str, _loose):
        if letter := next((letter for letter, text in _lettered(options) if key(text) == key(answer)), None):
            return letter
    return None


def _loose(text: str) -> str | float:
    return float(text) if re.fullmatch(_NUMBER, text) else " ".join(text.casefold().removesuffix(".").split())
