"""veRL's file logger empties its file on opening, so a resumed run loses the metrics of its earlier steps."""

from functools import cache
from typing import Any

from verl.utils import tracking

from verl_pepo.patches import recorded


@cache
@recorded
def apply() -> None:
    def open_to_append(path: str, mode: str, **kwargs: Any) -> Any:
        return open(path, "ab" if mode == "wb" else mode, **kwargs)

    # The logger's is the only binary file that this module writes.
    tracking.open = open_to_append
