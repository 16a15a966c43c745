"""JSON and JSON Lines, told apart by content. Numbers are read as text, so that 1.50 stays 1.50."""

import json
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from verl_pepo.data_preprocess.readers.record import DECODER, SPLIT_WORDS, File, Record, column_name
from verl_pepo.data_preprocess.readers.text import MAX_CHARACTERS, read_lines
from verl_pepo.errors import UserError

_VISIBLE = re.compile(r"\S")
_DEEPEST_KEY = 4
_Entry = tuple[str, Any]  # a place in the file, and the value or the parser's error there


class _Table(NamedTuple):
    keys: tuple[str, ...]  # that lead to it
    rows: list[Any] | dict[str, Any]  # in order, or by id


def json_records(file: File, columns: Collection[str], encoding: str | None = None) -> Iterator[Record]:
    """Reads one object a line, a list of objects, or an object keyed by row id. The rows may stand under any key."""
    entries = chain.from_iterable(_unpack(place, value, columns) for place, value in _entries(file, encoding))
    for position, (place, value) in enumerate(entries):
        where = f"{file}, {place}"
        if isinstance(value, dict):
            yield Record.of(where, position, value.items())
        elif isinstance(value, Exception):
            yield Record(where, position, {}, _not_json(value))
        else:
            yield Record(where, position, {}, 'this is not an object. Write a row as {"column": value, ...}.')


def read_json(file: File, encoding: str | None = None) -> Record:
    """Reads a file that is one object as one record."""
    value = _parse("".join(read_lines(file, encoding)))
    if isinstance(value, dict):
        return Record.of(str(file), 0, value.items())
    return Record(str(file), 0, {}, _not_json(value) if isinstance(value, Exception) else "this is not a JSON object.")


def _parse(text: str) -> Any:
    try:
        return DECODER.decode(text)
    except (json.JSONDecodeError, RecursionError) as error:
        return error


def _not_json(error: Exception) -> str:
    cause = f"{error.msg}, column {error.colno}" if isinstance(error, json.JSONDecodeError) else "nested too deeply"
    if "escape" in cause:
        return f"this is not valid JSON ({cause}). Double each backslash of LaTeX or of a path, as in \\\\sqrt."
    return f"this is not valid JSON ({cause}). Correct it; JSON has no comments or trailing commas."


def _entries(file: File, encoding: str | None) -> Iterator[_Entry]:
    lines = enumerate(read_lines(file, encoding), 1)
    if not (first := next(((number, line) for number, line in lines if line.strip()), None)):
        raise UserError(f"{file} is empty. Save it again.")
    first_number, first_text = first
    all_lines = chain([first], lines)
    if first_text.strip().startswith("{") and first_text.strip().endswith("}"):
        yield from ((f"line {number}", _parse(line)) for number, line in all_lines if line.strip())
    else:
        yield from _document(file, _whole(file, (line for _, line in all_lines)), first_number)


def _whole(file: File, lines: Iterable[str]) -> str:
    kept, size = [], 0
    for line in lines:
        kept.append(line)
        size += len(line)
        if size > MAX_CHARACTERS:
            raise UserError(f"{file} has more than {MAX_CHARACTERS:,} characters. Save it as JSON Lines.")
    return "".join(kept)


def _document(file: File, text: str, first_line: int) -> Iterator[_Entry]:
    """Yields the items of a list, or else values that follow one another, each with the line on which it starts."""
    line = first_line
    try:
        if text.lstrip().startswith("["):
            yield from ((f"entry {number}", item) for number, item in enumerate(DECODER.decode(text), 1))
            return
        end = counted = 0
        while visible := _VISIBLE.search(text, end):
            line += text.count("\n", counted, visible.start())
            counted = visible.start()
            value, end = DECODER.raw_decode(text, visible.start())
            yield f"line {line}", value
    except json.JSONDecodeError as error:
        raise UserError(f"{file}, line {first_line + error.lineno - 1}: {_not_json(error)}") from None
    except RecursionError as error:
        raise UserError(f"{file}, line {line}: {_not_json(error)}") from None


def _unpack(place: str, value: Any, columns: Collection[str]) -> Iterator[_Entry]:
    """Yields the rows within a value of the file, or else that value."""
    if not isinstance(value, dict):
        yield place, value
    elif tables := _tables(value, columns):
        stated = {
            key: value[key] for key in ("split", "dataset_split", "data_split") if isinstance(value.get(key), str)
        }
        for table in tables:
            split = next((key for key in reversed(table.keys) if key.lower() in SPLIT_WORDS), None)
            split = split or (table.keys[-1] if len(tables) > 1 else None)
            yield from _rows(table, {"split": split} if split else stated)
    elif value and all(isinstance(member, dict) for member in value.values()):
        yield from _rows(_Table((), value), {})
    elif list(value) in (["data"], ["rows"]) and isinstance(rows := next(iter(value.values())), list):
        yield from _rows(_Table((), rows), {})
    else:
        yield place, value


def _tables(document: dict[str, Any], columns: Collection[str]) -> list[_Table]:
    """Finds the tables of a document that is no row itself. A list of labels beside them has fewer known columns."""

    def known(row: Any) -> int:
        return sum(column_name(name) in columns for name in row) if isinstance(row, dict) else 0

    def within(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[int, _Table]]:
        if not isinstance(value, list | dict) or len(keys) > _DEEPEST_KEY or known(value):
            return
        rows = value if isinstance(value, list) else list(value.values())
        is_table = isinstance(value, list) or all(isinstance(row, dict) for row in rows)
        if is_table and (most := max(map(known, rows), default=0)):
            yield most, _Table(keys, value)
        elif isinstance(value, dict):
            for key, member in value.items():
                yield from within(member, (*keys, key))

    found = list(within(document, ())) if columns else []
    enough = min(2, max((most for most, _ in found), default=0))
    return [table for most, table in found if most >= enough]


def _rows(table: _Table, shared: dict[str, str]) -> Iterator[_Entry]:
    """Each row gets the `shared` columns that it lacks."""
    for name, row in table.rows.items() if isinstance(table.rows, dict) else enumerate(table.rows, 1):
        if isinstance(row, dict):
            present = set(map(column_name, row))
            key = {"key": name} if isinstance(table.rows, dict) else {}
            row = key | row | {column: value for column, value in shared.items() if column not in present}
        yield ", ".join([*table.keys, f"entry {name}"]), row
