"""Saved responses: JSON Lines with one response a line, or a JSON array. docs/evaluation.md lists the columns."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from verl_pepo.data_preprocess.readers.record import column_name
from verl_pepo.data_preprocess.readers.text import read_lines
from verl_pepo.errors import UserError
from verl_pepo.storage import check_format

FORMAT_VERSION = 1
VERSION_COLUMN, TOKEN_IDS = "replies_version", "token_ids"
VERSION = {VERSION_COLUMN: FORMAT_VERSION}
QUESTION_DIGEST, MEDIA_DIGEST, IMAGE_TOKENS = "question_digest", "media_digest", "image_tokens"
_REMEDY = 'Write each response as {"response": "...", "answer": "..."}, on a line of its own or all in one array.'


@dataclass(frozen=True)
class Response:
    where: str  # the file, and the line or entry
    row: dict[str, Any]  # as it is in the file

    @cached_property
    def columns(self) -> dict[str, Any]:
        """Returns the row under names in lower case. NaN, which is how pandas saves an empty cell, is None."""
        return {column_name(name): value if value == value else None for name, value in self.row.items()}

    def required(self, name: str) -> Any:
        if name not in self.columns:
            present = ", ".join(self.row) or "none"
            raise UserError(f"{self.where}: there is no column '{name}', only {present:.300}. Add or rename it.")
        return self.columns[name]


def read_responses(path: Path, encoding: str | None = None) -> list[Response]:
    if not path.exists() or path.is_dir():
        raise UserError(f"{path} is not a file. Give a file of responses, as JSON Lines or a JSON array.")
    lines = list(read_lines(path, encoding))
    if next(filter(None, map(str.strip, lines)), "").startswith("["):
        rows = _parsed("".join(lines), path)
        return [_response(f"{path}, entry {number}", row) for number, row in enumerate(rows, 1)]
    numbered = ((number, line.rstrip("\n")) for number, line in enumerate(lines, 1) if line.strip())
    return [_response(f"{path}, line {number}", _parsed(line, path, number)) for number, line in numbered]


def as_lines(rows: Iterable[dict[str, Any]]) -> Iterator[str]:
    return (json.dumps(row) + "\n" for row in rows)


def _parsed(text: str, path: Path, line: int | None = None) -> Any:
    """Parses one line of the file, or else all of it."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise UserError(
            f"{path}, line {line or error.lineno}: this is not {'JSON Lines' if line else 'a JSON array'} "
            f"({error.msg}, column {error.colno}). {_REMEDY}"
        ) from None
    except (ValueError, RecursionError):
        where = f"{path}, line {line}" if line else path
        raise UserError(f"{where}: a value is too long a number, or is nested too deeply. Write it as text.") from None


def _response(where: str, row: Any) -> Response:
    if not isinstance(row, dict):
        raise UserError(f"{where}: this is not a JSON object. {_REMEDY}")
    response = Response(where, row)
    if (version := response.columns.get(VERSION_COLUMN)) is not None:
        check_format(f"{where}: the response", version, FORMAT_VERSION)
    return response
