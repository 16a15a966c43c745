"""A run's metrics, as veRL's file logger writes them: one JSON line for each step."""

import json
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError

METRICS = "metrics.jsonl"


def read_metrics(folder: Path) -> dict[int, dict[str, Any]]:
    """Each step's metrics, also while the run is writing. A step repeated after a resume takes its later values."""
    steps: dict[int, dict[str, Any]] = {}
    if (folder / METRICS).exists():
        for number, line in enumerate((folder / METRICS).read_bytes().split(b"\n")[:-1], 1):
            if not line.strip():
                continue
            try:
                entry = json.loads(line)
                steps.setdefault(entry["step"], {}).update(entry["data"])
            except (ValueError, KeyError, TypeError):
                raise UserError(f"Line {number} of {folder / METRICS} is not a step's metrics. Remove it.") from None
    return steps
