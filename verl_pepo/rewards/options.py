"""Which options of a multiple-choice question an answer names."""

import re
from collections.abc import Sequence
from string import ascii_uppercase

from verl_pepo.rewards import maths
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, closing_statements, hedges, plain, stated_value

_LETTER = r"[(\[]?\s*([A-Za-z])\s*[)\]]?"
_SEPARATOR = r"(?:\s*[,;&/]\s*|\s+)(?:(?:and|or)\s+)?"
_ONE_LETTER = re.compile(rf"(?:(?i:option|choice)\s+)?{_LETTER}[.:]?")
# In one case throughout: "(B) x" is an option with its text.
_LETTER_LIST = re.compile("|".join(rf"\(?[{case}]\)?(?:{_SEPARATOR}\(?[{case}]\)?)+" for case in ("A-Z", "a-z")))
# "B. 30", "(b) 30", "B: 30", "B (30)", "B - 30" and "B 30", but neither "A cat" nor "A.M."
_LABEL_FIRST = re.compile(r"\(([A-Za-z])\)[.:]?|([A-Z])(?:[):]|\.(?![A-Za-z]\.)| +[-\u2013] | +(?=[\d(\\]))")
_LABEL = re.compile(r"(?<![\w)])\(([A-Z])\)|\b(?i:option|choice)\s+([A-Z])\b|(?<!\S)([A-Z])[.):](?=\s)")
_ALTERNATIVE = re.compile(r"(?:\b(?:or|and)\s+|^\s*[,/]\s*)\(?([A-Z])\b|(?:^|[\n,;])\s*\(?([A-Z])[.):]\s")
_OF_OTHER_OPTIONS = re.compile(r"\s*(?:both|neither|either|only)\b", re.IGNORECASE)
_VERDICT = re.compile(
    r"^([A-Z])(?=,| +(?:is(?! +(?:wrong|incorrect|false|not)\b)|because|since)\b)"
    r"|\b(?:is|be|choose|select|pick):?\s+([A-Z])(?=$|[,.(]| \()"
)


def as_letters(text: str) -> str | None:
    """The sorted letters of a text that is nothing but option letters: "B", "(b)", "A, C"."""
    text = plain(text)
    if match := _ONE_LETTER.fullmatch(text):
        return match[1].upper()
    if _LETTER_LIST.fullmatch(text):
        return "".join(sorted(set(re.findall(r"\b[A-Z]\b", text.upper()))))
    return None


def named_letters(answer: str, choices: Sequence[str] = ()) -> str | None:
    """The sorted letters that the answer names; "" if it wavers between some, and None if it names none."""
    candidates = closing_statements(answer)
    whole = plain(answer[:MAX_ANSWER_CHARS])
    if _LETTER_LIST.fullmatch(whole):
        candidates = [whole]
    elif _LABEL_FIRST.match(whole):  # it outranks the explanation that follows, but not a closing "Answer:"
        candidates.insert(int("answer" in answer.lower()), whole)
    offered = dict(zip(ascii_uppercase, choices or [""] * len(ascii_uppercase), strict=False))
    return next((letters for text in candidates if (letters := _letters_in(text, offered)) is not None), None)


def chosen(answer: str, choices: Sequence[str]) -> str | None:
    """As `named_letters`, but an option may also be given by its text or value."""
    letter = _ONE_LETTER.fullmatch(plain(answer)) if len(answer) <= MAX_ANSWER_CHARS else None
    if letter and letter[1].upper() in ascii_uppercase[: len(choices) or None]:
        return letter[1].upper()
    if by_text := _with_text(answer, choices):
        return by_text
    if (letters := named_letters(answer, choices)) is not None:
        return letters
    return _with_text(stated_value("".join(closing_statements(answer)[:1])), choices)


def _letters_in(text: str, offered: dict[str, str]) -> str | None:
    if letters := as_letters(text):
        if not set(letters) <= offered.keys():
            return None
        return "" if len(letters) > 1 and re.search(r"\bor\b|/", text) else letters
    if label := _LABEL_FIRST.match(text):
        letter, rest = (label[1] or label[2]).upper(), text[label.end() :]
        if letter not in offered:
            return None
        others = (_found(_ALTERNATIVE, rest) & offered.keys()) - {letter}
        # The option's own text may hold letters: "C. Both A and B".
        own_text = others and (_OF_OTHER_OPTIONS.match(rest) or maths.plainly_equal(rest, offered[letter]))
        return letter if own_text or not others else ""
    found = (_found(_LABEL, text) or _found(_VERDICT, text)) & offered.keys()
    if not found:
        return None
    return "" if len(found | (_found(_ALTERNATIVE, text) & offered.keys())) > 1 or _denies(text) else found.pop()


def _denies(text: str) -> bool:
    """Whether the words before the letter hedge. Those after it may be the option's own."""
    label = _LABEL.search(text) or _VERDICT.search(text)
    return label is not None and hedges(text[: label.start()])


def _found(pattern: re.Pattern[str], text: str) -> set[str]:
    return {"".join(groups) for groups in pattern.findall(text)}


def _with_text(answer: str, choices: Sequence[str]) -> str | None:
    """The letter of the option that is spelt as the answer is, or else of the first with the same value."""
    options = list(zip(ascii_uppercase, choices, strict=False))
    same = (letter for letter, option in options if option.strip() == answer.strip() != "")
    equal = (letter for letter, option in options if maths.plainly_equal(answer, option))
    return next(same, None) or next(equal, None)
