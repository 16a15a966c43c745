"""The unit at the end of an answer."""

import re

_SPELLINGS = {
    "degree": r"\^\s*\{?\s*\\circ\s*\}?|\\circ|\\degree|[°º度]|deg(?:rees?)?",
    "radian": r"rad(?:ians?)?",
    "percent": r"\\?%|per ?cent",
    "mm": r"mm|millimet(?:er|re)s?|毫米",
    "cm": r"cm|centimet(?:er|re)s?|厘米",
    "km": r"km|kilomet(?:er|re)s?|千米",
    "m": r"m|met(?:er|re)s?|米",
    "inch": r"in|inch(?:es)?",
    "foot": r"ft|foot|feet",
    "yard": r"yds?|yards?",
    "mile": r"mi|miles?",
    "kg": r"kg|kilograms?",
    "second": r"sec(?:ond)?s?",
    "minute": r"min(?:ute)?s?",
    "hour": r"hrs?|hours?",
    "": r"units?",
}
_KNOWN = re.compile(
    r"(?:(?<![a-z\\])|(?<=pi)|(?![a-z]))(?P<prefix>(?:square|sq\.?|cubic)\s*|平方|立方)?"
    rf"(?:{'|'.join(f'({spelling})' for spelling in _SPELLINGS.values())})"
    r"\s*(?P<power>\^\s*\{?\s*[23]\s*\}?|[²³])?$"
)
# What is counted, as in "5 apples", unless the word changes the number.
_NOUN = re.compile(
    r"(?<=\d) +(?!hundred|thousand|[a-z]*illion|dozen|squared|cubed|factorial|times"
    r"|half|halves|third|quarter|[a-z]+ths?$)"
    r"([a-z]{4,})$"
)
_LONGEST = 40


def split_unit(text: str) -> tuple[str, str]:
    """The amount and the unit, under one name for all its spellings. `text` is in lower case."""
    start = max(0, len(text) - _LONGEST)
    if (match := _KNOWN.search(text, start)) and (amount := text[: match.start()].strip()):
        if amount[-1] in "+-*/^=":  # the m of "n + m"
            return text, ""
        name = next(name for name, found in zip(_SPELLINGS, match.groups()[1:], strict=False) if found)
        marks = (match["prefix"] or "") + (match["power"] or "")
        power = "" if not (marks and name) else "^3" if re.search("[3³立]|cubic", marks) else "^2"
        return amount, name + power
    if match := _NOUN.search(text, start):
        return text[: match.start()], match[1].removesuffix("s")
    return text, ""
