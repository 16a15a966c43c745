"""The value of an arithmetic expression in LaTeX or plain text, in bounded time and without running it as code."""

import math
import re
from fractions import Fraction
from functools import lru_cache

Number = Fraction | float  # a Fraction for as long as the arithmetic is exact

_MAX_BITS = 4096
_MAX_DEPTH = 30
_FLOAT_DIGITS = 15
_FUNCTIONS = {"sin": math.sin, "cos": math.cos, "tan": math.tan}
_RECIPROCALS = {"csc": math.sin, "sec": math.cos, "cot": math.tan}
_COMMANDS = "|".join(["frac", "sqrt", "pi", *_FUNCTIONS, *_RECIPROCALS])
_SPELLINGS = {
    r"\\[dtc]?frac\s*(\d)\s*(\d)": r"frac{\1}{\2}",
    r"\\[dtc]frac": "frac",
    r"(?<![\d.^])(\d+)\s*\\?frac\s*\{\s*(\d+)\s*\}\s*\{\s*(\d+)\s*\}": r"(\1+\2/\3)",  # mixed numbers
    r"(?<![\d.^])(\d+) +(\d+)/(\d+)": r"(\1+\2/\3)",
    r"\*\*": "^",
    r"\\cdot|\\times|[\u00d7·⋅]": "*",
    r"\\div|÷": "/",
    "√": "sqrt",
    "π": "pi",
    "²": "^2",
    "³": "^3",
    rf"\\(?={_COMMANDS})": "",
}
_RESPELLINGS = [(re.compile(pattern), spelling) for pattern, spelling in _SPELLINGS.items()]
_DECIMAL = re.compile(r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,3}(?![0-9]))?")
_TOKEN = re.compile(rf"{_DECIMAL.pattern}|{_COMMANDS}|(?:(?!{_COMMANDS})[a-z])+|\S")
_VARIABLES = re.compile(r"(?!ln|lg|is|it|or)[a-z]{1,2}")  # a longer run of letters is a word
_CLOSING = {"(": ")", "{": "}", "[": "]"}


@lru_cache(maxsize=32)
def value_of(text: str, sign: int = 1) -> Number | None:
    """None if `text`, in lower case, is not such an expression, or is too large to work out here.

    Each variable stands for a fixed number of that `sign`, unrelated to the others. Expressions that have one value
    under both signs are identical.
    """
    try:
        if _DECIMAL.fullmatch(text):
            return _number(text)
        for pattern, spelling in _RESPELLINGS:
            text = pattern.sub(spelling, text)
        value = _Parser(_TOKEN.findall(text), sign).whole()
    except (ValueError, ArithmeticError):
        return None
    return value if isinstance(value, Fraction) or math.isfinite(value) else None


def same_value(first: Number, second: Number, tolerance: float = 0.0) -> bool:
    """Exact values must be equal, and other values to within the rounding error of floating point."""
    if first == second:
        return True
    if not tolerance and isinstance(first, Fraction) and isinstance(second, Fraction):
        return False
    try:
        return math.fabs((first - second) / (first or second)) <= max(tolerance, 1e-13)
    except ArithmeticError:  # one of them is beyond the range of floating point
        return False


class _Parser:
    """Recursive descent. Raises ValueError at whatever it does not know."""

    def __init__(self, tokens: list[str], sign: int) -> None:
        self._sign = sign
        self._rest = ["", *reversed(tokens)]
        self._depth = 0

    def whole(self) -> Number:
        return self._sum_until("")

    def _accept(self, *tokens: str) -> str | None:
        return self._rest.pop() if self._rest[-1] in tokens else None

    def _sum_until(self, end: str) -> Number:
        value = self._product()
        while sign := self._accept("+", "-"):
            value = value + self._product() if sign == "+" else value - self._product()
        if self._accept(end) is None:
            raise ValueError("unbalanced")
        return value

    def _product(self) -> Number:
        value = self._signed()
        while True:
            if operator := self._accept("*", "/"):
                value = value * self._signed() if operator == "*" else value / self._signed()
            elif self._rest[-1].isalpha() or self._rest[-1] in _CLOSING:
                value *= self._signed()
            else:
                return value

    def _signed(self) -> Number:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise ValueError("nested too deeply")
        if sign := self._accept("+", "-"):
            value = self._signed() if sign == "+" else -self._signed()
        else:
            if len(self._rest[-1]) == 2 and self._rest[-1] != "pi" and _VARIABLES.fullmatch(self._rest[-1]):
                self._rest.extend(reversed(self._rest.pop()))  # xy^2 is x times y^2
            value = self._atom()
            if self._accept("^"):
                value = _power(value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Number:
        token = self._rest.pop()
        if token in _CLOSING:
            return self._sum_until(_CLOSING[token])
        if token == "frac":
            return self._argument() / self._argument()
        if token == "sqrt":
            degree = self._sum_until("]") if self._accept("[") else Fraction(2)
            return _power(self._argument(), 1 / degree)
        if token in _FUNCTIONS or token in _RECIPROCALS:
            return self._trigonometric(token)
        if token == "pi":
            return math.pi
        if len(token) == 1 and _VARIABLES.fullmatch(token):
            return math.e if token == "e" else self._sign * (2 + math.sin(ord(token) ** (2 if self._sign > 0 else 3)))
        if _DECIMAL.fullmatch(token):
            return _number(token)
        raise ValueError("not arithmetic")

    def _trigonometric(self, name: str) -> Number:
        exponent = self._argument() if self._accept("^") else Fraction(1)
        if exponent < 0 or self._rest[-1] not in _CLOSING:
            raise ValueError("an inverse function, or an argument whose end is not marked")
        value = (_FUNCTIONS | _RECIPROCALS)[name](self._atom())
        value = value if abs(value) > 1e-15 else 0.0  # the cosine of a right angle
        return _power(value if name in _FUNCTIONS else 1 / value, exponent)

    def _argument(self) -> Number:
        if self._rest[-1] in ("frac", "sqrt", *_FUNCTIONS, *_RECIPROCALS):
            raise ValueError("a command's argument needs braces")
        return self._atom()


def _number(digits: str) -> Number:
    """Exact, unless it is a float that was printed in full, such as 0.3333333333333333."""
    if digits.isdecimal():
        return Fraction(int(digits))  # for speed
    return float(digits) if len(digits) > _FLOAT_DIGITS and repr(float(digits)) == digits else Fraction(digits)


def _power(base: Number, exponent: Number) -> Number:
    if isinstance(base, Fraction) and isinstance(exponent, Fraction) and exponent.denominator == 1:
        if max(base.numerator.bit_length(), base.denominator.bit_length()) * abs(exponent) > _MAX_BITS:
            raise OverflowError
        return base**exponent.numerator
    value = math.pow(base, exponent)
    if base and not value:
        raise OverflowError("too small to tell from zero")
    return value
