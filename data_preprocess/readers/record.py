"""One entry of a source file, which knows where it came from and names a column that it lacks."""

import ast
import json
import re
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from verl_pepo.errors import UserError

File = Path | zipfile.Path
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None)  # 1.50 stays 1.50
_FOLDED = re.compile(r"""\s*(\[\s*\]|(\[\s*)?\{\s*['"]|\[\s*['"])""")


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
    for parse in (DECODER.decode, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(value.strip())
    raise UserError(f"{value[:80]!r} starts like a list or an object, but is not one. Check its quotes and commas.")


def as_list(value: Any) -> list[Any]:
    """From a list, a list written out in a text, a single value, or nothing."""
    value = unfold(value)
    if isinstance(value, list):
        return value
    return [] if value is None or value != value or (isinstance(value, str) and not value.strip()) else [value]
