"""veRL computes rewards inside the rollout, so a stalled reward looks like a stalled rollout.

Its timer around the reward is the one seam that tells them apart.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any


def apply(agent_loop: Any, waiting: Callable[[], AbstractContextManager]) -> None:
    """`waiting` gives the context in which each reward is computed."""
    original = agent_loop.simple_timer

    @contextmanager
    def timer(name: str, timing: dict[str, float]) -> Iterator[None]:
        with waiting() if name == "compute_score" else nullcontext(), original(name, timing):
            yield

    agent_loop.simple_timer = timer
