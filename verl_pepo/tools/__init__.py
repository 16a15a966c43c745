"""Tools that a response can call, in training, `eval` and `analyze` alike. See docs/tools.md.

A tool's own process imports this module, so it stays light.
"""

from collections.abc import Callable
from typing import TypeVar

__all__ = ["BadArguments", "tool"]

MARK = "_is_verl_pepo_tool"
_Function = TypeVar("_Function", bound=Callable)


def tool(function: _Function) -> _Function:
    """Offers a function to the model, which is shown its name, its docstring and the types of its arguments.

    An argument named `images` is not the model's to give. It gets the prompt's images at their stored size, and then
    those that tools have returned. The function returns text, a PIL image, or a list of both.
    """
    setattr(function, MARK, True)
    return function


class BadArguments(ValueError):
    """A tool raises it to tell the model what was wrong with its call."""
