"""vLLM takes a model's folder for a pattern, so it finds no weights in `model[v2]`, or those in `model2`."""

import glob
import os
from types import SimpleNamespace
from typing import Any


def apply(default_loader: Any) -> None:
    def files(pattern: str) -> list[str]:
        folder, name = os.path.split(pattern)
        return glob.glob(os.path.join(glob.escape(folder), name))

    default_loader.glob = SimpleNamespace(glob=files)
