"""Python reports its shared memory to a tracker process, which Ray kills along with the worker, so the memory stays.

A file outlives both. Spawned processes, such as vLLM's engine, inherit the descriptor.
"""

from multiprocessing import resource_tracker

from verl_pepo.patches import recorded


@recorded
def apply(descriptor: int) -> None:
    resource_tracker._resource_tracker._fd = descriptor  # type: ignore[attr-defined]
