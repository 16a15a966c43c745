"""Reports a fault in a user's method, signal or view with its file and its line."""

import inspect
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import torch

from verl_pepo.errors import UserError


class _Located(UserError):
    """Its message names the file already."""


@contextmanager
def error_context(source: str, doing: str) -> Iterator[None]:
    """Turns an exception in a user's code into a message with its file, its line and what it was doing."""
    try:
        yield
    except (torch.OutOfMemoryError, _Located):
        raise
    except Exception as error:  # the user's own code
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if Path(frame.filename).name == Path(source).name]
        fault = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {str(error).rstrip('.')}."
        raise _Located(f"{source}{''.join(lines[-1:])}, in {doing}: {' '.join(fault.split())}") from error


def calling(owner: object, hook: str) -> AbstractContextManager[None]:
    """Returns the error context for one of an object's functions."""
    return error_context(inspect.getfile(getattr(owner, hook)), f"{type(owner).__name__}.{hook}()")
