"""Undoes what the means of saving did to a user's text."""

import re
import unicodedata
from functools import partial
from typing import Any

from verl_pepo.data_preprocess.flags import Flags
from verl_pepo.data_preprocess.readers.record import as_text
from verl_pepo.errors import UserError

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_ESCAPES = {"\a": "a", "\b": "b", "\f": "f", "\n": "n", "\r": "r", "\t": "t", "\v": "v"}
# What is left of a command. After a real tab or line break, the `plain` ones may be words, and count only in a formula.
_LOST_BACKSLASH = re.compile(
    r"[\a\b\f\v][a-z]+"
    r"|(?:\t(?:imes|heta|riangle(?:q|left|right|down)?|frac|ilde|herefore|hinspace|anh|ext(?:bf|it|rm|tt|sf|style|degree)"
    r"|ext(?=\s*\{)|an(?=\s*[(\\^{])|au)"
    r"|\n(?:abla|eq|leq|geq|otin|parallel|subseteq|exists|ewline|mid|cong)"
    r"|\r(?:ight(?:arrow|leftharpoons)?|ho|angle|floor|ceil|brace|vert))(?![A-Za-z])"
    r"|(?<![^ =])\t(?:an|o)(?![A-Za-z])|(?:\A|(?<=\w ))\n(?:u|eg?)(?![^\s\d=^_])"
    r"|(?P<plain>[\t\r][a-z]+|\n(?:e|u|i|ot|eg))(?![A-Za-z])"
)


def tidy(value: Any, name: str) -> str:
    """Composes accents, and replaces no-break spaces and Windows line ends."""
    text = as_text(value, name)
    if control := _CONTROL.search(text):
        raise UserError(f"the text contains the control character {control[0]!a}. Remove it.")
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\r\n", "\n")


def with_backslashes(value: Any, flags: Flags) -> Any:
    """JSON reads the start of \\times as a tab. This must come before any stripping, which would remove the trace."""
    if isinstance(value, list):
        return [with_backslashes(item, flags) for item in value]
    if isinstance(value, dict):
        return {key: with_backslashes(item, flags) for key, item in value.items()}
    if isinstance(value, str) and _LOST_BACKSLASH.search(value):
        return _LOST_BACKSLASH.sub(partial(_settled, flags), value)
    return value


def _settled(flags: Flags, found: re.Match[str]) -> str:
    if found["plain"] and not _in_formula(found):
        return found[0]
    command, is_space = f"\\{_ESCAPES[found[0][0]]}{found[0][1:]}", found[0][0] in "\t\n\r"
    if (choice := flags.apply("backslashes")) == "restore":
        return command
    if choice == "keep" and is_space:
        return found[0]
    keep = " If the text is right as it is, add --backslashes keep." if is_space else ""
    raise UserError(
        f"the text has the control character {found[0][0]!a} where LaTeX's {command} may have been meant. JSON needs "
        f"doubled backslashes, as in \\{command}. Correct the file, or add --backslashes restore.{keep}"
    )


def _in_formula(found: re.Match[str]) -> bool:
    """Between the dollars or brackets of a formula within one line."""
    before = found.string[max(0, found.start() - 200) : found.start()].rpartition("\n")[2]
    after = found.string[found.end() : found.end() + 200]
    if before.replace("$$", "$").count("$") % 2:
        return "$" in after and not re.match(r"[^$]*\s\$\d", after)  # a second price, and not the formula's end
    return before.rfind("\\(") > before.rfind("\\)")
