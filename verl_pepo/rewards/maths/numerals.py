"""Numbers in words, repeating decimals, and the ranges and dates that only look like arithmetic."""

import re
import unicodedata
from fractions import Fraction

from verl_pepo.rewards import chinese

_ONES = "zero one two three four five six seven eight nine"
_TEENS = "ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen"
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_VALUES = {word: value for value, word in enumerate(f"{_ONES} {_TEENS}".split())}
_VALUES |= {word: 10 * tens for tens, word in enumerate(_TENS.split(), 2)}
NUMBER_WORD = f"(?:{_TENS})(?:[-\\s](?:{_ONES}))?|{_TEENS}|{_ONES}".replace(" ", "|")
SCALING_WORD = r"hundred|thousand|[a-z]*illion|dozen|squared|cubed|factorial|half|halves|thirds?|quarters?"
_SPELT = re.compile(rf"(?:{NUMBER_WORD})(?=$| [a-z]+$)")

_THOUSANDS = re.compile(r"(?<![\d.,(\[])[1-9]\d{0,2}(?:(?:[, ]|\{,\})\d{3})+(?![\d,/])")
# 12,5 and 1.234,5, unless brackets make it a pair. Groups of three digits have been taken as thousands.
_DECIMAL_COMMA = re.compile(r"(?<![\d.,])(\d{1,3}(?:[. ]\d{3})+|\d+)(?:,|\{,\})(\d+)(?![\d,]|\.\d)")
_DEGREE = r" ?(?:°|º|\^ ?(?:\{ ?(?:\\circ|o) ?\}|\\circ|o\b)|\\degree|deg(?:rees?)?)"
_ANGLE = re.compile(
    r"((?<!arc)(?:sin|cos|tan|cot|sec|csc)(?: ?\^ ?\{? ?\d ?\}?|²)?) *"
    rf"(?:[({{](?=[^()]*?{_DEGREE})((?:[-+*/\d. ]|{_DEGREE})+)[)}}]|([\d.]+){_DEGREE})"
)
_VULGAR_FRACTION = re.compile("[¼-¾⅐-⅞]")
_DEGREES_MINUTES = re.compile(r"(?<!\d)(\d+) ?(?:°|\^\{?\\circ\}?) ?(\d+) ?['\u2032]")
_DOTTED = r"\\dot\s*\{?\s*\d\s*\}?"
_REPEATING = re.compile(
    r"(?<!\d)(?P<whole>\d{0,20})\.(?P<fixed>\d{0,20}?)(?:"
    rf"\s*(?P<marked>\\(?:overline|bar)\s*(?:\{{[\d ]{{1,40}}\}}|\d)|{_DOTTED}(?:\d{{0,20}}{_DOTTED})?"
    r"|(?:\d[\u0304\u0305\u0307]){1,20}|(?<=\.)\(\d{1,20}\))"
    r"|(?P<period>\d{1,6}?)(?P=period)+\s*(?:\.\.\.|…|\\[lc]?dots))"
)

_END = r"(-?\d+(?:[.:]\d+)?)"
_TO = r" ?(?:-|[\u2010-\u2015]|to|through) ?"
_RANGE = re.compile(rf"(?:from )?{_END} ?(?:\\?%|°|[cmk]m|kg)?{_TO}{_END}")
_SUFFIXED = r"(\d+(?:[.:]\d+)? ?(?:[kgsh]|[ap]m))"
_SUFFIXED_RANGE = re.compile(rf"{_SUFFIXED}{_TO}{_SUFFIXED}")  # 1980s-1990s, 9am-5pm
_DATE = re.compile(r"(\d{1,4})([-/.\u2013])(\d{1,2})\2(\d{1,4})")
_SLASHED = re.compile(r"(0\d|(?:19|20)\d\d)/((?:19|20)?\d\d)")  # 03/2022, 2019/20
_CHAIN = re.compile(r"\+?\d+(?:-\d+){2,}")


def in_digits(text: str) -> str:
    """`text`, in lower case, with each number in a spelling that the parsers know."""
    if spelt := _SPELT.match(text):
        return str(sum(_VALUES[word] for word in re.split(r"[-\s]", spelt[0]))) + text[spelt.end() :]
    text = chinese.in_digits(text)
    if "." in text:
        text = _REPEATING.sub(_as_fraction, text)
    text = _VULGAR_FRACTION.sub(lambda part: " " + unicodedata.normalize("NFKC", part[0]).replace("\u2044", "/"), text)
    text = _DEGREES_MINUTES.sub(r"(\1+\2/60)°", text)
    text = _ANGLE.sub(lambda call: f"{call[1]}(({re.sub(_DEGREE, '', call[2] or call[3])})\\pi/180)", text)
    text = _THOUSANDS.sub(lambda number: re.sub(r"\D", "", number[0]), text)
    if "," in text and not re.search(r"[(\[]|\\\{", text):
        text = _DECIMAL_COMMA.sub(lambda number: f"{re.sub('[. ]', '', number[1])}.{number[2]}", text)
    return text


def fields(text: str) -> tuple[Fraction | str, ...] | None:
    """The numbers of what may be a range, a date, a score or a code. None for anything else."""
    if text.isdecimal():
        return None
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    if date := _DATE.fullmatch(text):
        parts = date.group(1, 3, 4)
    elif pair := _RANGE.fullmatch(text) or _SUFFIXED_RANGE.fullmatch(text) or _SLASHED.fullmatch(text):
        parts = pair.groups()
    elif _CHAIN.fullmatch(text):
        parts = tuple(text.split("-"))
    else:
        return None
    if len(parts) == 2 and re.fullmatch(r"(?:19|20)\d\d \d\d", " ".join(parts)) and parts[1] > parts[0][2:]:
        parts = parts[0], parts[0][:2] + parts[1]  # 2019-20
    return tuple(part.replace(" ", "") if re.search("[a-z:]", part) else Fraction(part) for part in parts)


def may_be_arithmetic(text: str) -> bool:
    """Whether a text that has `fields` can also be worked out: 180-65 and 3 - 5, but not 10-20 or 2022-03-08."""
    parts = fields(text) or ()
    if re.search(r"[a-z:]|(?<![\d.])0\d|\.\d+\.", text) or any(isinstance(part, str) for part in parts):
        return False
    if len(parts) == 2:
        return " - " in text or text.startswith(("(", "-")) or parts[0] >= parts[1]  # type: ignore[operator]
    return not (_DATE.fullmatch(text) and (re.search(r"\d{4}", text) or "/" in text))


def _as_fraction(decimal: re.Match[str]) -> str:
    period = decimal["period"] or re.sub(r"\D", "", decimal["marked"]) or "0"
    start = Fraction(f"0{decimal['whole']}.{decimal['fixed']}0")
    return f"({start + Fraction(int(period), (10 ** len(period) - 1) * 10 ** len(decimal['fixed']))})"
