"""Reads and changes the JSON files of a model's folder while it is being exported."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def write_json(file: Path, content: Mapping[str, Any]) -> None:
    file.write_text(json.dumps(content, indent=2) + "\n")


@contextmanager
def edited_json(file: Path) -> Iterator[dict[str, Any]]:
    """Yields the file's content, and writes it back."""
    content = json.loads(file.read_bytes())
    yield content
    write_json(file, content)
