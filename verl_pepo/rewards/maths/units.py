"""The unit at the end of an answer."""

import re

from verl_pepo.rewards import chinese
from verl_pepo.rewards.maths.numerals import SCALING_WORD

_SPELLINGS = {
    "celsius": r"℃|(?:°|\^\s*\{?\s*\\circ\s*\}?)\s*c|(?:degrees? )?celsius",
    "fahrenheit": r"℉|(?:°|\^\s*\{?\s*\\circ\s*\}?)\s*f|(?:degrees? )?fahrenheit",
    "degree": r"\^\s*\{?\s*\\circ\s*\}?|\\circ|\\degree|[°º度]|deg(?:rees?)?",
    "radian": r"rad(?:ians?)?",
    "percent": r"\\?%|per ?cent",
    "km/h": r"km\s*/\s*h|kph|kilomet(?:er|re)s? per hour",
    "m/s": r"m\s*/\s*s|met(?:er|re)s? per second",
    "mph": r"mph|miles? per hour",
    "nautical mile": r"nautical miles?|海里",
    "nm": r"nm|nanomet(?:er|re)s?",
    "μm": r"[μµ]m|micromet(?:er|re)s?|microns?",
    "mm": r"mm|millimet(?:er|re)s?|毫米",
    "cm": r"cm|centimet(?:er|re)s?|厘米",
    "dm": r"dm|decimet(?:er|re)s?|分米",
    "km": r"km|kilomet(?:er|re)s?|千米|公里",
    "m": r"m|met(?:er|re)s?|米",
    "inch": r"in|inch(?:es)?",
    "foot": r"ft|foot|feet",
    "yard": r"yds?|yards?",
    "mile": r"mi|miles?",
    "hectare": r"hectares?|(?<=\d )ha",
    "ampere": r"amp(?:ere)?s?",
    "pound": r"lbs?|pounds?",
    "ounce": r"oz|ounces?",
    "kilogram": r"kgs?|kilograms?|千克|公斤",
    "gram": r"grams?|克",
    "milliliter": r"ml|millilit(?:er|re)s?|毫升",
    "liter": r"lit(?:er|re)s?|升",
    "second": r"sec(?:ond)?s?|秒",
    "minute": r"min(?:ute)?s?|分钟",
    "hour": r"hrs?|hours?|小时",
    "day": r"days?|天",
    "year": r"yrs?|years?(?: old)?|[年岁]",
    "dollar": r"usd|dollars?|美元",
    "euro": r"eur|euros?|€",
    "": rf"units?|{chinese.CLASSIFIER}[{chinese.HAN}]{{0,8}}",
}
# Symbols whose case tells them from variables: 5 N is a force, and 5 n is not.
_SYMBOLS = {"g": "gram", "s": "second", "h": "hour", "L": "liter", "l": "liter", "N": "newton", "J": "joule"}
_SYMBOLS |= {"W": "watt", "V": "volt", "A": "ampere", "K": "kelvin", "T": "tesla", "F": "farad", "C": "coulomb"}
_SYMBOLS |= {"Ω": "ohms", r"\Omega": "ohms", "Hz": "hertz", "Pa": "pascal", "mol": "mole", "cal": "calorie"}
_SYMBOLS |= {"Wh": "watthour", "eV": "electronvolt", "dB": "decibel", "px": "pixel"}
_SYMBOLS |= {"GB": "gigabyte", "MB": "megabyte", "KB": "kilobyte", "M": "million"}
_PREFIXES = {"": "", "G": "giga", "M": "mega", "k": "kilo", "m": "milli", "μ": "micro", "µ": "micro", "n": "nano"}
_SYMBOL = f"([{''.join(_PREFIXES)}]?)({'|'.join(map(re.escape, _SYMBOLS))})"
_FACTOR = rf"(?:[kcm]?m|min|hr|rad|{_SYMBOL})(?: ?\^ ?\{{?-?\d\}}?|[²³])?"
# Without a space, 2h and 5K are more often algebra or a name.
_SYMBOLIC = re.compile(
    rf"(?<=[\d}}])(?: +|(?![shlAKTFC]$))(?:{_SYMBOL}|(?P<compound>{_FACTOR}(?: ?[/·⋅] ?{_FACTOR})+))$"
)
_CURRENCY = re.compile(r"^(-?)[€£¥₹] ?")
_KNOWN = re.compile(
    r"(?:(?<![a-z\\])|(?<=pi)|(?![a-z]))(?P<prefix>(?:square|sq\.?|cubic)\s*|平方|立方)?"
    rf"(?:{'|'.join(f'({spelling})' for spelling in _SPELLINGS.values())})"
    r"\s*(?P<power>\^\s*\{?\s*[23]\s*\}?|[²³])?$"
)
# What is counted, as in "5 apples", unless the word changes the number.
_NOUN = re.compile(
    rf"(?<=[\d}}]) +(?!{SCALING_WORD}|times|[a-z]+ths?$)([a-z]{{4,}})$"
    rf"|(?<=\d) *(?!{chinese.SCALES})([{chinese.HAN}]{{1,3}})$"
)
_SIGNS = str.maketrans({"/": "per", "-": "per", "2": "square", "²": "square", "3": "cubic", "³": "cubic"})
_LONGEST = 40


def is_unit(text: str) -> bool:
    return _KNOWN.match(text.lower()) is not None


def in_words(text: str) -> str:
    """Writes the symbol of a unit as one word, which keeps its meaning in lower case: "5 kN" is "5 kilonewton"."""
    text = _CURRENCY.sub(r"\1", text)
    if not (symbol := _SYMBOLIC.search(text, max(0, len(text) - _LONGEST))):
        return text
    if not (compound := symbol["compound"]):
        return f"{text[: symbol.start()]} {_PREFIXES[symbol[1]]}{_SYMBOLS[symbol[2]]}"
    if is_unit(compound) and not re.search(r"[\d²³]", compound):
        return text
    word = re.sub("[^a-z]", "", compound.lower().translate(_SIGNS))
    return f"{text[: symbol.start()]} unit{word}"


def split_unit(text: str) -> tuple[str, str]:
    """The amount and the unit, under one name for all its spellings. `text` is in lower case."""
    if text[-1:].isdecimal() and "^" not in text:
        return text, ""
    if re.search(rf"\d ?(?:{chinese.SCALES})", text):
        return text, ""
    start = max(0, len(text) - _LONGEST)
    if (match := _KNOWN.search(text, start)) and (amount := text[: match.start()].strip()):
        if amount[-1] in "+-*/^=":  # the m of "n + m"
            return text, ""
        name = next(name for name, found in zip(_SPELLINGS, match.groups()[1:], strict=False) if found)
        marks = (match["prefix"] or "") + (match["power"] or "")
        power = "" if not (marks and name) else "^3" if re.search("[3³立]|cubic", marks) else "^2"
        return amount, name + power
    if match := _NOUN.search(text, start):
        return text[: match.start()], (match[1] or match[2]).removesuffix("s")
    return text, ""
