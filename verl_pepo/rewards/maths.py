"""Whether two mathematical answers are equal: plain cases here, the rest by mathruler in a process of its own."""

import re
import unicodedata

from verl_pepo.rewards import sandbox
from verl_pepo.rewards.expressions import Number, same_value, value_of
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, closing_statements, hedges, plain, stated_value
from verl_pepo.rewards.units import split_unit

_BARE_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_THOUSANDS = re.compile(r"(?<![\d.,(\[])[1-9]\d{0,2}(?:(?:[, ]|\{,\})\d{3})+(?![\d,/])")
_RELATION = re.compile(r"(?<![<>!])=|≈|\\approx")
# x, m∠1, \sin A, S_{ABC}, f(2), the area
_NAME = re.compile(r"(?:[^\W\d]|[\\∠△])[\w\s\\∠△{}()']*|")
_WORDS = re.compile(r"[^\W\d_]+(?:[\s'-]+[^\W\d_]+)*")
_NUMERAL = re.compile(r"\d|π|\\pi")
_COUNT = re.compile(r"(\S+ [a-z]+)(?: [a-z]+)+")  # "3 dots in each group"
_ROUNDING = 0.01
_RATIO = re.compile(r"(?!\d\d?:[0-5]\d$)([^:]+):([^:]+)")  # 3:4, but not the time 3:45
_NUMBER_WORDS = "zero one two three four five six seven eight nine ten eleven twelve"
_DIGITS = {word: str(number) for number, word in enumerate(_NUMBER_WORDS.split())}
_VULGAR_FRACTION = re.compile("[¼-¾⅐-⅞]")
_DEGREES_MINUTES = re.compile(r"(\d+) ?(?:°|\^\{?\\circ\}?) ?(\d+) ?['\u2032]")
_SIGNS = {
    re.compile(r">=|\\geq?(?:slant)?(?![a-z])"): "≥",
    re.compile(r"<=|\\leq?(?:slant)?(?![a-z])"): "≤",
    re.compile("\u2212"): "-",
}
_SPLIT_DIGITS = re.compile(r"\d \d")


def equal(answer: str, truth: str) -> bool | None:
    """None if the symbolic grader reached its time or memory limit."""
    verdict = plainly_equal(answer, truth)
    return sandbox.equivalent(_normal(answer), _normal(truth)) if verdict is None else verdict


def plainly_equal(answer: str, truth: str) -> bool | None:
    """None if it takes the symbolic grader to tell."""
    if len(answer) > MAX_ANSWER_CHARS:
        return answer.strip() == truth.strip()
    answer, truth = _normal(answer), _normal(truth)
    if not answer or answer == truth:
        return bool(answer)
    if _WORDS.fullmatch(answer) and _WORDS.fullmatch(truth) and max(len(answer), len(truth)) > 2:
        return re.sub(r"\W", "", answer) == re.sub(r"\W", "", truth)
    if _RELATION.search(answer) and _RELATION.search(truth):
        return _same_equation(answer, truth)
    verdicts = [_same_quantity(given, wanted) for given in _results(answer) for wanted in _results(truth)]
    return True if any(verdicts) else None if None in verdicts else False


def amount(text: str) -> Number | None:
    """The value, without its unit, of a quantity or of an equation that ends in one. None for anything else."""
    return value_of(split_unit(_results(_normal(text))[0])[0]) if len(text) <= MAX_ANSWER_CHARS else None


def stated_quantity(text: str) -> str | None:
    """The text if it is a quantity, or else the one that its last sentence with a number arrives at."""
    if amount(text) is not None:
        return text
    value = stated_value(next(filter(_NUMERAL.search, closing_statements(text)), ""))
    if amount(value) is None and (count := _COUNT.fullmatch(value)):
        value = count[1]
    return value if _NUMERAL.search(value) and amount(value) is not None else None


def _normal(text: str) -> str:
    if _BARE_NUMBER.fullmatch(text):
        return text
    text = plain(text).lower().replace("π", "\\pi ")
    for pattern, sign in _SIGNS.items():
        text = pattern.sub(sign, text)
    text = _VULGAR_FRACTION.sub(lambda part: " " + unicodedata.normalize("NFKC", part[0]).replace("\u2044", "/"), text)
    text = _DEGREES_MINUTES.sub(r"(\1+\2/60)°", _DIGITS.get(text, text))
    return " ".join(_THOUSANDS.sub(lambda number: re.sub(r"\D", "", number[0]), text).split())


def _results(text: str) -> list[str]:
    """Where "x = 10/4 = 2.5" ends. "x = √2 ≈ 1.41" gives both its exact and its rounded value."""
    first, *sides = (side.strip() for side in _RELATION.split(text))
    if not sides or hedges(text) or re.search(r"[,;]|\band\b", text):
        return [text]
    if not _NAME.fullmatch(first) and re.search(r"(?<![a-z\\])[a-z](?![a-z])", first):
        return [text]  # 2x = 10 does not say that the answer is 10
    *_, before, last = first, *sides
    exact, rounded = (value_of(split_unit(side)[0]) for side in (before, last))
    rounds = exact is not None and rounded is not None and same_value(exact, rounded, _ROUNDING)
    return [last, before] if rounds else [last]


def _same_quantity(answer: str, truth: str) -> bool | None:
    (answer, answer_unit), (truth, truth_unit) = split_unit(answer), split_unit(truth)
    given, wanted = (value_of(_as_quotient(text)) for text in (answer, truth))
    if given is None or wanted is None:
        # The symbolic grader drops spaces, and would take "5 6" for 56.
        return False if wanted is not None and _SPLIT_DIGITS.search(answer) else None
    if answer_unit and truth_unit:
        return answer_unit == truth_unit and same_value(given, wanted)
    if answer_unit == "percent" and same_value(given / 100, wanted):
        return True
    return same_value(given, wanted) or (truth_unit == "percent" and same_value(given, wanted / 100))


def _as_quotient(text: str) -> str:
    return f"({ratio[1]})/({ratio[2]})" if (ratio := _RATIO.fullmatch(text)) else text


def _same_equation(answer: str, truth: str) -> bool | None:
    """The same two sides, in either order."""
    given, wanted = ([side.strip() for side in _RELATION.split(text)] for text in (answer, truth))
    if len(given) != 2 or len(wanted) != 2:
        return None
    verdicts: list[bool | None] = []
    for sides in (given, given[::-1]):
        verdicts += [side == other or _same_quantity(side, other) for side, other in zip(sides, wanted, strict=True)]
    return True if all(verdicts[:2]) or all(verdicts[2:]) else None if None in verdicts else False
