"""A run's record: its resolved config, and the versions that it ran on."""

from pathlib import Path
from typing import Any

from verl_pepo.storage.formats import read_versioned

FORMAT_VERSION = 1
RECORD = "run.json"


def read_record(folder: Path, remedy: str = "Restore it, or remove it") -> dict[str, Any]:
    """Empty if the folder has none. `remedy` is for a damaged one."""
    file = folder / RECORD
    return read_versioned(file, FORMAT_VERSION, {"config": ()}, remedy) if file.exists() else {}
