"""The option that prose gives by its text or value, without a letter: "The shaded shape is a square."."""

import re
from collections.abc import Iterable, Sequence
from string import ascii_uppercase

from verl_pepo.rewards import chinese, maths
from verl_pepo.rewards.markup import plain
from verl_pepo.rewards.prose import (
    DOUBT,
    GUESS,
    MAX_ANSWER_CHARS,
    POLARITY,
    REJECTION,
    Passage,
    is_aside,
    main_clauses,
    negates,
    stated_value,
    yes_or_no,
)
from verl_pepo.rewards.quantities import stated_quantity

_WORD = re.compile(
    rf"[{chinese.HAN}]|n['\u2019]t\b|[^\W_]+?(?=n['\u2019]t\b)|[^\W_{chinese.HAN}]+(?:\.\d+)?|[-+=<>/](?= ?\d)",
    re.IGNORECASE,
)
_ENDING = re.compile(r"(?<=\w{3})(?:ing|ed|es|e|s)$")
_ARTICLES = ("a", "an", "the")
_EXCLUDES = re.compile(r"\b(?:except|besides|other than|unlike|anything but)\b", re.IGNORECASE)
_DENIAL = re.compile(r"\s*(?:(?:is|are|was|were|does|do|did|will|would|can|has|have) ?n[o'\u2019]t|cannot|won't)\b")
_ALTERNATIVE = re.compile(rf"\b(?:either|or)\b|{chinese.OR}", re.IGNORECASE)
_GRAMMAR = (*_ARTICLES, "is", "are", "was", "were", "do", "does", "did", "can", "will", "there", "not", "n't")
_Words = tuple[str, ...]


def with_text(answer: str, choices: Iterable[str]) -> str | None:
    """The letter of the option that is spelt as the answer is, or else of the first with the same value."""
    options = list(zip(ascii_uppercase, choices, strict=False))
    same = (letter for letter, option in options if option.strip() == answer.strip() != "")
    equal = (letter for letter, option in options if maths.plainly_equal(answer, option))
    return next(same, None) or next(equal, None)


def mentioned(passage: Passage, choices: Sequence[str]) -> str | None:
    """Its letter; "" if the text denies an option or wavers between some, and None if it mentions none."""
    options = dict(zip(ascii_uppercase, choices, strict=False))
    polar = {POLARITY.get(text.strip().lower().rstrip(".")): letter for letter, text in options.items()}
    if True in polar and False in polar and (said := yes_or_no(passage)) is not None:
        return said and polar[POLARITY[said]]
    if not passage.second_thoughts and (letter := with_text("".join(passage.announced), options.values())):
        return letter
    phrases = {_phrase(text): letter for letter, text in reversed(options.items())}
    phrases.pop((), None)
    claims = {sentence: _claims(sentence, options, phrases) for sentence in passage.opening + passage.sentences}
    asserted = {sentence: claim for sentence, claim in claims.items() if claim}
    if passage.second_thoughts and sum(claim is not None for claim in claims.values()) > 1:
        return ""
    for sentence in passage.concluding:
        if sentence in asserted:
            return _only(asserted[sentence])
    if asserted:
        return _settled(passage, asserted, options)
    if (quantity := stated_quantity(passage)) and (letter := with_text(quantity, options.values())):
        return letter
    return "" if any(claim is not None for claim in claims.values()) else None


def restated_verdict(passage: Passage, question: str) -> str | None:
    """The "yes" or "no" of a clause that begins with the question's own words, by whether it is negated."""
    asked = [word for word in _stems(question[:MAX_ANSWER_CHARS]) if word not in _GRAMMAR]
    sentences = passage.concluding + passage.opening[:1] + passage.closing[:1]
    wavers = any(sign.search(sentence) for sentence in sentences for sign in (DOUBT, GUESS, _ALTERNATIVE))
    if not asked or negates(question) or wavers:
        return None
    verdicts = {
        "no" if negates(clause) else "yes"
        for sentence in sentences
        for clause in main_clauses(sentence)
        if [word for word in _stems(clause) if word not in _GRAMMAR][: len(asked)] == asked
    }
    return _only(verdicts) or None


def _settled(passage: Passage, asserted: dict[str, set[str]], options: dict[str, str]) -> str:
    """Where sentences differ: the last if it arrives at an option, or else the first, unless they just list options."""
    if letter := _only(set().union(*asserted.values())):
        return letter
    frames = [
        tuple(word for word in _stems(sentence) if word not in named and word not in _ARTICLES and not word.isdigit())
        for sentence, letters in asserted.items()
        for named in [_stems(" ".join(options[letter] for letter in letters))]
    ]
    if len(set(frames)) < len(frames) or sum(bool(GUESS.search(sentence)) for sentence in asserted) > 1:
        return ""
    first, *_, last = [*asserted, *asserted]
    if last in passage.closing[:1] and not is_aside(last) and with_text(stated_value(last), options.values()):
        return _only(asserted[last])
    return _only(asserted[first]) if first in passage.opening[:1] else ""


def _claims(sentence: str, options: dict[str, str], phrases: dict[_Words, str]) -> set[str] | None:
    """The options that a sentence puts forward. None if it mentions none, not even to deny it."""
    found = [claim for clause in main_clauses(sentence) for claim in _clause_claims(clause, phrases)]
    if not found:
        if negates(sentence) and _echoes(sentence, phrases):  # "Prices will not rise" for "Prices will rise"
            return set()
        value = stated_value(sentence)
        letter = (
            with_text(value, options.values()) if not re.search(r"\d", value) or not maths.is_quantity(value) else None
        )
        return {letter} if letter else None
    letters = {letter for letter, affirmed in found if affirmed}
    named = " ".join(options[letter] for letter in letters)  # an option may itself say "cannot be determined"
    wavers = any(sign.search(sentence) and not sign.search(named) for sign in (_ALTERNATIVE, DOUBT))
    return set() if wavers and len(letters) == 1 else letters


def _echoes(sentence: str, phrases: Iterable[_Words]) -> bool:
    """Whether it has most of the words of an option."""
    stems = set(_stems(sentence))
    return any(2 * sum(word in stems for word in phrase) > len(phrase) > 1 for phrase in phrases)


def _clause_claims(clause: str, phrases: dict[_Words, str]) -> list[tuple[str, bool]]:
    """Each option whose words stand in the clause, and whether it is affirmed. A longer option hides one inside it."""
    words = list(_WORD.finditer(clause))
    stems = tuple(_stem(word[0]) for word in words)
    claims, index, rest = [], 0, clause
    while index < len(stems):
        phrase = max(
            (phrase for phrase in phrases if stems[index : index + len(phrase)] == phrase), key=len, default=()
        )
        if phrase:
            start, end = words[index].start(), words[index + len(phrase) - 1].end()
            before, after = rest[:start], rest[end:]
            denied = negates(before) or _EXCLUDES.search(before) or _DENIAL.match(after)
            claims.append((phrases[phrase], not (denied or REJECTION.match(after))))
            rest = before + " " * (end - start) + after  # an option's own "no" denies nothing
        index += len(phrase) or 1
    return claims


def _phrase(option: str) -> _Words:
    """The words to look for. None for a number, a formula, a letter, yes or no, which prose holds by chance."""
    text = plain(option[:MAX_ANSWER_CHARS])
    if text.lower() in POLARITY or not re.search(rf"[^\W\d_]\w|[{chinese.HAN}]", text) or "\\" in text:
        return ()
    if re.search(r"\d", text) and text[0] in "-.0123456789(√" and maths.is_quantity(text):
        return ()
    stems = _stems(text)
    return stems[1:] if len(stems) > 1 and stems[0] in _ARTICLES else stems


def _stems(text: str) -> _Words:
    return tuple(map(_stem, _WORD.findall(text)))


def _stem(word: str) -> str:
    return _ENDING.sub("", word.casefold())


def _only(letters: set[str]) -> str:
    return min(letters) if len(letters) == 1 else ""
