"""The quantity that a text in prose gives as its answer: "After two are taken away, 4 objects remain."."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from verl_pepo.rewards import chinese, maths
from verl_pepo.rewards.markup import emphasised
from verl_pepo.rewards.maths.numerals import NUMBER_WORD, SCALING_WORD
from verl_pepo.rewards.maths.units import is_unit
from verl_pepo.rewards.prose import (
    DOUBT,
    GUESS,
    MAX_ANSWER_CHARS,
    REJECTION,
    Passage,
    is_aside,
    main_clauses,
    negates,
    stated_value,
)

_NUMERAL = re.compile(r"\d|π|\\pi")
_WORD = (
    r"[(\"]?(?:[A-Za-z][a-z'\u2019]+(?:-[A-Za-z]+)*|[xy]-[a-z]{4,}|[aI](?= [a-z]{2})"
    rf"|[{chinese.HAN}]+)[)\"]?(?!\S)"
)
_FORMULA = re.compile(rf"(?<!\S)(?:(?!{_WORD})\S+(?:\s+|$))+")  # what stands between words
_SPELT = re.compile(rf"\b(?:{NUMBER_WORD})\b(?![-'])", re.IGNORECASE)
_NOTHING = re.compile(
    r"(?:^|\bthere (?:is|are|will be|would be) )(?:none\b|no (?!information|image|picture|options?)\w+s\b)",
    re.IGNORECASE,
)
_ASSERTS = re.compile(
    r"(?:^|\b(?:is|are|was|were|be|ha[sd]|have|equals?|equal to|gets?|gives?(?: us)?|leaves?(?: us with)?|left with"
    rf"|leaving|shows?|contains?|costs?|needs?|see|count|so|total of|value of|then)\s|(?:{chinese.ASSERTS})\s)"
    r"(?:\s*(?:about|around|approximately|roughly|exactly|only|just|now|still|also|the number)\s)*\s*$",
    re.IGNORECASE,
)
# After these a number is a bound, a name or an operand.
_QUALIFIES = re.compile(
    r"\b(?:than|over|under|above|below|least|most|up to|within|exceeds?|between|from|out of|of the|per|times"
    r"|(?:divi|multipl)\w+(?: \S+){0,3} by"
    r"|plus|minus|negative|twice|double|(?:root|half|third|quarter|square|cube|percent|multiple|factor|sine|log) of"
    r"|sqrt|sin|cos|tan|log|ln|angle|figure|step|option|point|line|row|column|page|table|except|before|after)\s*$"
    rf"|(?:% of|图|(?:{chinese.QUALIFIES})[有是为]?)\s*$",
    re.IGNORECASE,
)
_BOUND = re.compile(r"\b(?:than|over|under|above|below|least|most|exceeds?|of the)\s*$")
_CHANGES = re.compile(
    rf"\s*(?:{SCALING_WORD}|plus|minus|divided|times \d|over|point|and a|to the power|or)\b"
    rf"|{chinese.SCALES}",
    re.IGNORECASE,
)
_NUMBER = rf"(?:\d|\b(?:{NUMBER_WORD})\b)"
_ALTERNATIVES = re.compile(
    rf"{_NUMBER}[^\s\d]{{0,8}}(?: +[a-z]+){{0,2}},? +\(?(?:or|maybe|perhaps|possibly|probably)\b\D{{0,25}}?{_NUMBER}"
    r"(?![^,;]* is -?\d[\d.]*$)"  # which belong to the subject
    rf"|\bif\b.*(?:{_NUMBER} otherwise|otherwise\D{{0,25}}{_NUMBER})"
    rf"|\b(?:is|are|be) (?:\w+ )?(?:between|from) -?{_NUMBER}|\d.{{0,6}}(?:{chinese.OR}|到|至)\D{{0,4}}\d",
    re.IGNORECASE,
)
_ITEM = r"-?\d[\d.]*+[%°]?"
_LIST = re.compile(
    rf"(?<![\w.])(?!(?<=[Ii]n )\d{{4}},){_ITEM}(?:[,;] {_ITEM}|(?: +[a-z]+){{0,3}},? +and +{_ITEM})+(?! *[-+*/=])"
)
_RESPELT = re.compile(r"(?<!\S)(\S*\d\S*?),? \(?or (\S*\d[^\s,)]*)\)?")
_NEGATIVE = re.compile(r"(?:^|(?<= is ))negative (?=\d)", re.IGNORECASE)
_SPOKEN_RANGE = re.compile(r"(?<=\d) to (?=\d)")
_OPERAND = re.compile(r"(?!and )(?:[A-Za-z]+ +){1,2}(?:[-+*/=\u00d7÷]|\\times|x \d)")  # after the 3 of "3 cm + 4"
_NO_VALUE = re.compile(r"[-+*/^\u00d7÷] |\^|[A-Za-z]+(?:\d+|'?\(.*\))$")  # the rest of a sum, R2, f(4)
_UNKNOWN = re.compile(
    r"=.*[,;]\D|\d[a-z]\b|\b[a-ln-z] *[-+*/^]|[-+*/] *[a-ln-z]\b"
)  # 2x = 10 does not say that the answer is 10
_CONDITION = re.compile(r"\b(?:at|for|with|where)(?: [a-z]+)?\s*$", re.IGNORECASE)
_DERIVES = re.compile(
    rf"\b(?:so|thus|hence|therefore|get|find|gives?|leaves?|leaving|left|remain\w*|total)\b|=|{chinese.TOTAL}", re.I
)
_BULLET = re.compile(r"[-*•] (?!.*(?:=|\b(?:total|so)\b))", re.IGNORECASE)  # an item, as opposed to a step
_REMARK = re.compile(r"(?<=\d)(?: \([^()]*\)?|!)$")  # "4 (2 + 2)", "It is 4!"
_RULED_OUT = re.compile(r", (?:and )?not [^,;]*$")
_RESULT = re.compile(
    rf"\b(?:so|thus|hence|therefore|then|get|find|gives?|leaves?|leaving)\b,? |{chinese.TOTAL}", re.IGNORECASE
)
_PREMISE = re.compile(r"(?:given|let|to|we|first|suppose|from|step)\b", re.IGNORECASE)


class _Mention(NamedTuple):
    text: str
    weight: int  # 2 after a verb such as "is", at a clause's start or as a result; 1 in "at x = 2"; otherwise 0


def stated_quantity(passage: Passage) -> str | None:
    """None if the text gives none, or wavers between several. It never depends on the true answer."""
    if passage.second_thoughts:
        return None
    for sentence in passage.concluding:
        if (found := _quantity_in(sentence, concludes=True)) is not None:
            return found or None
    listed = _in_a_series(passage.opening + passage.closing)
    remarks = [sentence for sentence in passage.closing if not is_aside(sentence) and sentence not in listed]
    last = _first_quantity(sentence for sentence in remarks if not _BULLET.match(sentence))
    if last == "":
        return None
    if len(passage.sentences) > 1 and (bold := _bold_quantity(passage)):
        return bold
    opening = (sentence for sentence in passage.opening if not _PREMISE.match(sentence) and sentence not in listed)
    if found := last or _first_quantity(opening) or _quantity_in("".join(remarks[:1]), concludes=True):
        return found
    says_nothing = any(map(_NOTHING.search, passage.concluding + passage.opening[:1]))
    return "0" if says_nothing and not any(map(DOUBT.search, passage.opening)) else None


def _first_quantity(sentences: Iterable[str]) -> str | None:
    return next((found for sentence in sentences if (found := _quantity_in(sentence)) is not None), None)


def _in_a_series(sentences: list[str]) -> set[str]:
    """The sentences that differ from another only in their numbers: "It is 2. It is 3."."""
    frames = {sentence: re.sub(r"-?\d[\d.]*", "0", sentence) for sentence in sentences}
    counts = Counter(frames.values())
    return {sentence for sentence, frame in frames.items() if counts[frame] > 1}


def _bold_quantity(passage: Passage) -> str | None:
    """The only quantity in bold, if a sentence at either end asserts it."""
    bold = {part for part in emphasised(passage.text[: 4 * MAX_ANSWER_CHARS]) if _NUMERAL.search(part)}
    if len(bold) != 1:
        return None
    part = bold.pop()
    sentences = (sentence for sentence in passage.opening + passage.closing if part in sentence)
    return _quantity_in(part) if _quantity_in(next(sentences, ""), concludes=True) else None


def _quantity_in(sentence: str, concludes: bool = False) -> str | None:
    """Empty if the sentence hedges. Of several quantities, only a conclusion gives one: its last."""
    sentence = chinese.in_digits(sentence)
    if not (_NUMERAL.search(sentence) or _SPELT.search(sentence)):
        return None
    sentence = _NEGATIVE.sub("-", _RULED_OUT.sub("", sentence))
    if "or " in sentence:  # "1/4, or 0.25" is one answer
        sentence = _RESPELT.sub(lambda pair: pair[1] if maths.plainly_equal(pair[1], pair[2]) else pair[0], sentence)
    if _ALTERNATIVES.search(sentence) or DOUBT.search(sentence):
        return ""
    value = _REMARK.sub("", stated_value(sentence))
    if value == sentence and _NUMERAL.search(value) and maths.is_quantity(value):
        return value
    clauses = main_clauses(_SPOKEN_RANGE.sub("\u2013", _LIST.sub("several", sentence)))
    mentions = [mention for clause in clauses for mention in _mentions(clause)]
    heaviest = max((mention.weight for mention in mentions), default=0)
    asserted = [mention.text for mention in mentions if mention.weight == heaviest > 0]
    if len(set(asserted)) > 1 and GUESS.search(sentence):
        return ""
    if len(set(asserted)) > 1 and not (concludes or _DERIVES.search(sentence)):
        return None
    overlaps = len(set(asserted)) != 1 or asserted[0].split()[0] in value
    if overlaps and _NUMERAL.search(value) and maths.is_quantity(value):
        return value
    if len(set(asserted)) > 1:  # "x = 1 and y = 2" gives neither
        *before, result = _RESULT.split(sentence)
        return (_quantity_in(result) if before else None) or ("" if concludes else None)
    if asserted:
        return asserted[0]
    if len(mentions) == 1:
        return mentions[0].text
    return "" if concludes and _NUMERAL.search(sentence) else None


def _mentions(clause: str) -> list[_Mention]:
    """Numbers in words count where those in digits are only bounds: "Two bars are above 40"."""
    formulas = [match for match in _FORMULA.finditer(clause) if _NUMERAL.search(match[0])]
    only_bounds = all(_BOUND.search(clause, 0, match.start()) for match in formulas)
    return list(_weighed(clause, formulas)) or list(_weighed(clause, _SPELT.finditer(clause) if only_bounds else ()))


def _weighed(clause: str, matches: Iterable[re.Match[str]]) -> Iterator[_Mention]:
    for match in matches:
        before, text, after = clause[: match.start()], match[0].strip(), clause[match.end() :].strip()
        if negates(before) or _CHANGES.match(after) or REJECTION.match(after) or _OPERAND.match(after):
            continue
        asserted = _ASSERTS.search(before) is not None
        is_pronoun = text.lower() == "one" and after.startswith("of ") and "only" not in before.lower()
        if text[0].isalpha() and not _NUMERAL.search(text) and (not asserted or is_pronoun):
            continue  # "the two lines", "one of them"
        left, equals, right = text.rpartition("=")
        if equals and not _UNKNOWN.search(left):
            text = right.strip()
        elif not equals and _QUALIFIES.search(before):
            continue
        text = _with_unit(_REMARK.sub("", text), after)
        if not _NO_VALUE.match(text) and maths.is_quantity(text):
            yield _Mention(text, 2 if asserted or (equals and not _CONDITION.search(before)) else 1 if equals else 0)


def _with_unit(number: str, after: str) -> str:
    words = after.split()[:3]
    units = (" ".join(words[:count]) for count in range(len(words), 0, -1))
    unit = next((unit for unit in units if unit != "in" and is_unit(unit)), "")
    return f"{number} {unit}".strip()
