"""Users' text, made safe to print: a terminal would obey the control characters in a name or a response."""

import sys
import unicodedata

LOG_PREFIX = "[verl-pepo] "  # sets our lines apart in a log
_HIDDEN = ("Cc", "Cs", "Zl", "Zp")
_TURNS_DIRECTION = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


def printable(text: str) -> str:
    """Returns the text with its control characters spelt out, except line breaks and tabs."""
    return "".join(ascii(char)[1:-1] if _is_control(char) else char for char in text)


def inform(text: str) -> None:
    """Prints a line on the standard error, which keeps the standard output for a command's result."""
    print(printable(text), file=sys.stderr, flush=True)


def _is_control(char: str) -> bool:
    if char in "\n\t":
        return False
    return unicodedata.category(char) in _HIDDEN or unicodedata.bidirectional(char) in _TURNS_DIRECTION
