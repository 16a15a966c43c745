"""One entry of a source file, which knows where it came from and names a column that it lacks."""

import ast
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from verl_pepo.errors import UserError

File = Path | zipfile.Path
SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "val"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
_FOLDED = re.compile(r"""\s*(\[\s*\]|(\[\s*)?\{\s*['"]|\[\s*['"])""")
# NumPy prints a list without commas, and Python would read its texts as one.
_ITEM_END = re.compile(r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|\})(\s++(?=['"{]))?""")


class Number(str):
    """A JSON number as it was typed, so that 1.50 stays 1.50."""


class ClassName(str):
    """The name of a class, where the source has its number or its folder."""


DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, parse_constant=lambda _: None)


def column_name(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


@dataclass(frozen=True)
class Record:
    where: str  # the file, and the line or row
    position: int  # among the records of its file or split, from 0
    fields: Mapping[str, Any]
    fault: str = ""  # why the entry could not be read

    @classmethod
    def of(cls, where: str, position: int, cells: Iterable[tuple[str, Any]]) -> Self:
        fields: dict[str, Any] = {}
        for name, value in cells:
            if (key := column_name(name)) in fields and fields[key] != value:
                return cls(where, position, {}, f"two columns are named '{key}'. Rename one.")
            fields[key] = value
        return cls(where, position, fields)

    def __contains__(self, name: str) -> bool:
        return self.fields.get(name) is not None

    def get(self, *names: str) -> Any:
        """The value in the first of these columns that has one."""
        if not any(name in self.fields for name in names):
            raise UserError(
                f"there is no column {' or '.join(map(repr, names))}, only {', '.join(self.fields) or 'none'}. "
                "Check --source, or rename the column."
            )
        return next((self.fields[name] for name in names if name in self), None)

    def text(self, *names: str) -> str:
        return as_text(self.get(*names), names[0])

    def items(self, *names: str) -> list[Any]:
        return as_list(self.get(*names))

    def texts(self, *names: str) -> list[str]:
        return [as_text(item, names[0]) for item in self.items(*names)]


def as_text(value: Any, name: str) -> str:
    if isinstance(value, list | dict | bytes):
        raise UserError(f"'{name}' holds {type(value).__name__} data, where one text is expected. Write it as text.")
    if value is None or value != value:  # NaN is how pandas saves an empty cell
        return ""
    return str(value).strip()


def unfold(value: Any) -> Any:
    """A list or an object that a table holds as text, in JSON or as Python prints it. Anything else is left alone."""
    if not isinstance(value, str) or not _FOLDED.match(value):
        return value
    for parse in (DECODER.decode, _python_literal):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(value.strip())
    raise UserError(f"{value[:80]!r} starts like a list or an object, but is not one. Check its quotes and commas.")


def _python_literal(text: str) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of the backslashes in LaTeX
        return ast.literal_eval(_ITEM_END.sub(lambda item: item[1] + "," * bool(item[2]), text))


def is_blank(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(is_blank, value.values()))
    if isinstance(value, list):
        return all(map(is_blank, value))
    return value is None or value != value or (isinstance(value, str | bytes) and (not value or value.isspace()))


def as_list(value: Any) -> list[Any]:
    """Makes a list of a list, a list written out in a text, a single value, or nothing."""
    value = unfold(value)
    if isinstance(value, list):
        return value
    return [] if value is None or value != value or (isinstance(value, str) and not value.strip()) else [value]
