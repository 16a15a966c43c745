"""The version that each stored file carries, so that a later release's file is refused and not misread."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError


def check_format(where: object, found: object, supported: object) -> None:
    if found != supported:
        raise UserError(f"{where} has format version {found!r}, and this release reads {supported}. Upgrade verl-pepo.")


def read_versioned(file: Path, version: int, sections: Mapping[str, tuple[str, ...]], remedy: str) -> dict[str, Any]:
    """A JSON object with this `format_version`, and with each of `sections` as an object that has the given keys."""
    try:
        content = json.loads(file.read_bytes())
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from None
    except (ValueError, RecursionError):
        content = None
    if isinstance(content, dict) and "format_version" in content:
        check_format(file, content["format_version"], version)
        if all(
            isinstance(content.get(name), dict) and content[name].keys() >= {*keys} for name, keys in sections.items()
        ):
            return content
    raise UserError(f"{file} is damaged, or verl-pepo did not write it. {remedy}.")
