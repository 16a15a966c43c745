"""Whether two mathematical answers are equal: plain cases here, the rest by libraries in a process of their own."""

import re
from functools import lru_cache

from verl_pepo.rewards.markup import plain, without_article
from verl_pepo.rewards.maths import numerals, sandbox
from verl_pepo.rewards.maths.expressions import Number, same_value, value_of
from verl_pepo.rewards.maths.units import in_words, split_unit
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, hedges

_BARE_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_RELATION = re.compile(r"(?<![<>!])=|≈|\\approx")
# x, m∠1, \sin A, S_{ABC}, f(2), the area
_NAME = re.compile(r"(?!.* \d+[a-z]$)(?:[^\W\d]|[\\∠△])[\w\s\\∠△{}()']*|")
_WORDS = re.compile(r"[^\W\d_]+(?:[\s'-]+[^\W\d_]+)*")
_ROUNDING, _FLOATING = 0.01, 1e-10
_RATIO = re.compile(r"(?!\d\d?:[0-5]\d$)([^:]+):([^:]+)")  # 3:4, but not the time 3:45
_SIGNS = {
    re.compile(r">=|\\geq?(?:slant)?(?![a-z])"): "≥",
    re.compile(r"<=|\\leq?(?:slant)?(?![a-z])"): "≤",
}
_LESS = re.compile("([<≤>≥])")
_MIRRORED = str.maketrans("<≤>≥", ">≥<≤")
_VARIABLE = re.compile(r"(?<![a-z\\])[a-z](?![a-z])")
_SPLIT_DIGITS = re.compile(r"\d,? \d")
# What mathruler cannot work out and Math-Verify can.
_HIGHER = re.compile(
    r"\\(?:(?:arc)?(?:sin|cos|tan)|cot|sec|csc|log|ln|exp|[dt]?binom|infty|cup|cap|pm|begin|[lr]?vert|lfloor|lceil|\{)"
    r"|\|.+\||[\d)]!"
)
# What Math-Verify would misread: it drops words or multiplies their letters, solves relations, and sorts bare lists.
_NOT_ONE_EXPRESSION = re.compile(r"(?<![\\a-z{])[a-z]{3}|\b(?:or|is)\b|[=<>≤≥≈?]|\\[lg]t|\\neq?\b|^[^(\[{]*[,;]")


def equal(answer: str, truth: str) -> bool | None:
    """None if a symbolic grader reached its time or memory limit."""
    if (verdict := plainly_equal(answer, truth)) is not None:
        return verdict
    answer, truth = _normal(answer), _normal(truth)
    if (verdict := sandbox.equivalent(answer, truth)) is not False:
        return verdict
    given, wanted = _results(answer)[0], _results(truth)[0]
    if not _HIGHER.search(f"{given}\n{wanted}") or any(map(_NOT_ONE_EXPRESSION.search, (given, wanted))):
        return False
    same_kind = given.startswith("\\{") == wanted.startswith("\\{")  # it takes the pair (1, 2) for a set
    return same_kind and sandbox.equivalent(given, wanted, "math_verify")


def plainly_equal(answer: str, truth: str) -> bool | None:
    """None if it takes the symbolic grader to tell."""
    if len(answer) > MAX_ANSWER_CHARS:
        return answer.strip() == truth.strip()
    written = plain(answer).lower(), plain(truth).lower()
    answer, truth = _normal(answer), _normal(truth)
    if not answer or answer == truth:
        return bool(answer)
    if written[0] != written[1] and without_article(written[0]) == without_article(written[1]):
        return True
    if _WORDS.fullmatch(answer) and _WORDS.fullmatch(truth) and max(len(answer), len(truth)) > 2:
        return bool(_spellings(answer) & _spellings(truth))
    if _LESS.search(answer) and _LESS.search(truth) and _same_inequality(answer, truth):
        return True
    if _RELATION.search(answer) and _RELATION.search(truth):
        return _same_equation(answer, truth)
    verdicts = [_same_quantity(given, wanted) for given in _results(answer) for wanted in _results(truth)]
    if not any(verdicts) and bool(split_unit(answer)[1]) != bool(split_unit(truth)[1]):
        verdicts.append(_identical(*written) is True)  # the L of 2L was no unit
    return True if any(verdicts) else None if None in verdicts else False


def amount(text: str) -> Number | None:
    """The value, without its unit, of a quantity or of an equation that ends in one. None for anything else."""
    if len(text) > MAX_ANSWER_CHARS:
        return None
    result = _result(text)
    return None if numerals.fields(result) and not numerals.may_be_arithmetic(result) else value_of(result)


def is_quantity(text: str) -> bool:
    """Whether it has an `amount`, or is a range or a date."""
    if len(text) > MAX_ANSWER_CHARS:
        return False
    result = _result(text)
    return value_of(result) is not None or numerals.fields(result) is not None


def is_formula(text: str) -> bool:
    """Whether it is one expression with functions, sets or the like, of which a number is only a part."""
    if len(text) > MAX_ANSWER_CHARS:
        return False
    result = _result(text)
    return _HIGHER.search(result) is not None and not _NOT_ONE_EXPRESSION.search(result)


def _result(text: str) -> str:
    return split_unit(_results(_normal(text))[0])[0]


@lru_cache(maxsize=32)  # one verdict needs the same few texts many times
def _normal(text: str) -> str:
    if _BARE_NUMBER.fullmatch(text):
        return text
    text = in_words(" ".join(plain(text).split()))
    text = " ".join(text.lower().replace("π", "\\pi ").split())
    for pattern, sign in _SIGNS.items():
        text = pattern.sub(sign, text)
    return numerals.in_digits(text).strip()


def _spellings(words: str) -> set[str]:
    return {re.sub(r"\W", "", text) for text in (words, without_article(words))}


def _results(text: str) -> list[str]:
    """Where "x = 10/4 = 2.5" ends. "x = √2 ≈ 1.41" gives both its exact and its rounded value."""
    if not _RELATION.search(text) or hedges(text) or re.search(r"[,;]|\band\b", text):
        return [text]
    first, *sides = (side.strip() for side in _RELATION.split(text))
    if not _NAME.fullmatch(first) and _VARIABLE.search(first):
        return [text]  # 2x = 10 does not say that the answer is 10
    *_, before, last = first, *sides
    exact, rounded = (value_of(split_unit(side)[0]) for side in (before, last))
    rounds = exact is not None and rounded is not None and same_value(exact, rounded, _ROUNDING)
    return [last, before] if rounds else [last]


def _same_quantity(answer: str, truth: str) -> bool | None:
    (answer, answer_unit), (truth, truth_unit) = split_unit(answer), split_unit(truth)
    if (verdict := _same_fields(answer, truth)) is not None:
        return verdict and (answer_unit == truth_unit or not (answer_unit and truth_unit))
    given, wanted = (value_of(_as_quotient(text)) for text in (answer, truth))
    if given is None or wanted is None:
        # The symbolic grader drops spaces, and would take "5 6" for 56.
        return False if wanted is not None and _SPLIT_DIGITS.search(answer) and not _HIGHER.search(answer) else None
    if _VARIABLE.search(answer + " " + truth) and _identical(answer, truth) is False:
        return False
    if answer_unit and truth_unit:
        return answer_unit == truth_unit and same_value(given, wanted)
    if answer_unit == "percent" and same_value(given / 100, wanted):
        return True
    return same_value(given, wanted) or (truth_unit == "percent" and same_value(given, wanted / 100))


def _identical(first: str, second: str) -> bool | None:
    """Whether two expressions agree for positive and for negative variables. None if they have no values."""
    verdicts = [
        same_value(one, other, tolerance)
        for sign, tolerance in ((1, 0.0), (-1, _FLOATING))  # terms of opposite signs lose digits
        if (one := value_of(first, sign)) is not None and (other := value_of(second, sign)) is not None
    ]
    return all(verdicts) if verdicts else None


def _same_fields(answer: str, truth: str) -> bool | None:
    """Ranges and dates are compared number by number. None if the two are to be worked out."""
    given, wanted = numerals.fields(answer), numerals.fields(truth)
    if given and wanted:
        return given == wanted
    if given:
        return None if numerals.may_be_arithmetic(answer) else False
    if wanted:  # 3-1 as a true answer is a score
        return None if " - " in truth and numerals.may_be_arithmetic(truth) else False
    return None


def _as_quotient(text: str) -> str:
    return f"({ratio[1]})/({ratio[2]})" if (ratio := _RATIO.fullmatch(text)) else text


def _same_equation(answer: str, truth: str) -> bool | None:
    """The same two sides in either order or, between several variables, the same equation rearranged."""
    given, wanted = ([side.strip() for side in _RELATION.split(text)] for text in (answer, truth))
    if len(given) != 2 or len(wanted) != 2:
        return None
    if len(set(_VARIABLE.findall(truth))) > 1 and _proportional(given, wanted):
        return True
    verdicts: list[bool | None] = []
    for sides in (given, given[::-1]):
        verdicts += [side == other or _same_quantity(side, other) for side, other in zip(sides, wanted, strict=True)]
    return True if all(verdicts[:2]) or all(verdicts[2:]) else None if None in verdicts else False


def _proportional(given: list[str], wanted: list[str]) -> bool:
    """Whether the difference of one equation's sides is a constant multiple of the other's."""
    ratio = "(({})-({}))/(({})-({}))".format(*given, *wanted)
    positive, negative = value_of(ratio, 1), value_of(ratio, -1)
    return bool(positive and negative and same_value(positive, negative, _FLOATING))


def _same_inequality(answer: str, truth: str) -> bool:
    """The same sides and signs, read from either end."""
    wanted = [part.strip() for part in _LESS.split(truth)]
    given = [part.strip() for part in _LESS.split(answer)]
    return len(given) == len(wanted) and any(
        all(one == other or _identical(one, other) for one, other in zip(parts, wanted, strict=True))
        for parts in (given, [part.translate(_MIRRORED) for part in reversed(given)])
    )
