"""A run's record: its resolved config, and the versions that it ran on."""

import json
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError

FORMAT_VERSION = 1
RECORD = "run.json"


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / RECORD).exists():
        return {}
    try:
        content = json.loads((folder / RECORD).read_bytes())
        found, _ = content["format_version"], content["config"]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{folder / RECORD} is not a run's record. Restore it, or remove it.") from None
    if found != FORMAT_VERSION:
        raise UserError(f"{folder} has format version {found}, and this release reads {FORMAT_VERSION}. Upgrade it.")
    return content
