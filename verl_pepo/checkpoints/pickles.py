"""Reads a checkpoint's `.pt` files, which are pickles, without running code from them."""

import pickle
import re
from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np
import torch

from verl_pepo.errors import UserError

REMEDY = "Copy it again, or use an earlier checkpoint."


def load_shard(file: PathLike[str]) -> dict[str, torch.Tensor]:
    """Loads one rank's weights, by name, mapped into the CPU's memory."""
    shard = _load(file, (), map_location="cpu", mmap=True)
    items = shard.items() if isinstance(shard, dict) else ()
    if not (items and all(isinstance(name, str) and isinstance(value, torch.Tensor) for name, value in items)):
        raise UserError(f"{file} holds something other than a model's weights. {REMEDY}")
    return shard


def load_state(file: str | PathLike[str]) -> Any:
    """Loads any file that resuming reads. The state of NumPy's random generator is an array of integers."""
    rebuild_array = np.empty(0).__reduce__()[0]
    return _load(file, (rebuild_array, np.ndarray, np.dtype, np.dtypes.UInt32DType))


def _load(file: str | PathLike[str], allowed: Sequence[Any], **options: Any) -> Any:
    import_module("torch.distributed.tensor")  # which adds DTensor and its parts to PyTorch's allow-list
    try:
        with torch.serialization.safe_globals(list(allowed)):
            return torch.load(file, weights_only=True, **options)
    except pickle.UnpicklingError as error:
        name = re.search(r"GLOBAL ([\w.]+)", str(error))
        raise UserError(
            f"{file} holds {name[1] if name else 'an object'}, which is neither a tensor nor plain data. Loading that "
            "could run code, so it was not loaded. Use a checkpoint as training wrote it."
        ) from None
    except MemoryError:
        raise
    except Exception as error:  # a damaged pickle can raise anything
        reason = str(error).partition(". ")[0].partition("\n")[0] or type(error).__name__
        raise UserError(f"Cannot read {file} ({reason}). {REMEDY}") from None
