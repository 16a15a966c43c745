"""Timing in turns, so that a machine that speeds up or slows down treats a baseline and its rival alike."""

import time
from collections.abc import Callable, Sequence
from statistics import median

import torch


def in_turns(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """Each call's seconds in each round, after a round that warms up."""
    times = [{name: _seconds(call) for name, call in calls.items()} for _ in range(1 + rounds)]
    return {name: [each[name] for each in times[1:]] for name in calls}


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    return f"{median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start
