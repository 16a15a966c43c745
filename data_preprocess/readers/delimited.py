"""CSV and TSV. The header line is found by its column names, which also settles the separator."""

import csv
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, count, islice

from verl_pepo.data_preprocess.readers.record import File, Record, column_name
from verl_pepo.data_preprocess.readers.text import MAX_CHARACTERS, read_lines
from verl_pepo.errors import UserError

SEPARATORS = ",\t;|"
HEADER_WITHIN_LINES = 50
_LONGEST_HEADER = 100_000


def delimited_records(file: File, columns: Collection[str], encoding: str | None = None) -> Iterator[Record]:
    csv.field_size_limit(MAX_CHARACTERS)
    lines = read_lines(file, encoding)
    top = list(islice(lines, HEADER_WITHIN_LINES))
    if not any(line.strip() for line in top):
        raise UserError(f"{file} is empty. Save it again.")
    header_line, separator = _find_header(file, top, columns)
    header = _cells(top[header_line - 1], separator)
    reader = csv.reader(chain(top[header_line:], lines), delimiter=separator, skipinitialspace=True, strict=True)
    positions = count()
    while True:
        where = f"{file}, line {header_line + reader.line_num + 1}"
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            raise UserError(
                f'{where}: a cell opens with " and does not close with it. Put the whole cell in quotes, and double '
                "the quotes inside it."
            ) from None
        if any(cell.strip() for cell in cells):
            yield _record(where, next(positions), header, cells, separator)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _find_header(file: File, top: Sequence[str], columns: Collection[str]) -> tuple[int, str]:
    """The first line, and the separator, that give the most known names."""
    known = {
        (number, separator): len({column_name(cell) for cell in _cells(line[:_LONGEST_HEADER], separator)} & {*columns})
        for number, line in enumerate(top, 1)
        for separator in SEPARATORS
    }
    best = max(known, key=known.__getitem__)
    if not known[best]:
        raise UserError(
            f"{file} has no header in its first {HEADER_WITHIN_LINES} lines. Add a line that names the columns, with "
            f"commas, tabs or semicolons between them. Known names: {', '.join(columns)}."
        )
    return best


def _record(where: str, position: int, header: Sequence[str], cells: Sequence[str], separator: str) -> Record:
    width = max(index for index, name in enumerate(header, 1) if name)
    if len(cells) < width or any(cell.strip() for cell in cells[width:]):
        fault = (
            f"the line has {len(cells)} cell(s) for {width} columns. Give each column one cell, and put a cell in "
            f"quotes if it contains {separator!r} or a line break."
        )
        return Record(where, position, {}, fault)
    return Record.of(where, position, ((name, cell) for name, cell in zip(header, cells, strict=False) if name))
