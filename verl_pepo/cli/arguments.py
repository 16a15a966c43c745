"""The argument types that several commands use."""

import argparse
import json
from pathlib import Path
from typing import Any


def user_path(text: str) -> Path:
    return Path(text).expanduser()


def json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError(f"{text} is not a JSON object. Write it as '{{\"name\": value}}'.")
    return value
