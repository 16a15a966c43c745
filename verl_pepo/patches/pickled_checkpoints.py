"""veRL resumes with `torch.load(weights_only=False)`, so a checkpoint from someone else can run any code."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch


class _Torch:
    """Stands for PyTorch, with another `load`."""

    def __init__(self, load: Callable[[str], Any]) -> None:
        self.load = lambda file, weights_only: load(file)

    def __getattr__(self, name: str) -> Any:
        return getattr(torch, name)


def apply(verl_module: ModuleType, load: Callable[[str], Any]) -> None:
    """Patches FSDP's checkpoint manager, or the trainer's module, which reads the position in the data."""
    vars(verl_module)["torch"] = _Torch(load)
