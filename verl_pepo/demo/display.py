"""The demo's closing summary."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from rich.console import Console

_PLOT_WIDTH, _PLOT_HEIGHT = 60, 8
_ACCURACIES = {
    "accuracy_before": "before RL",
    "accuracy_before_lenient": "before RL, with the count anywhere in the response",
    "accuracy_after": "after RL",
    "accuracy_blank_image": "after RL, on blank images",
}


def reward_plot(rewards: Sequence[float], top: float, unicode: bool = True) -> str:
    """A bar per step, or per run of steps when there are too many to fit."""
    blocks = " ▁▂▃▄▅▆▇█" if unicode else "    ...##"
    per_bar = -(-len(rewards) // _PLOT_WIDTH)
    bars = [fmean(rewards[index : index + per_bar]) for index in range(0, len(rewards), per_bar)]
    eighths = [round(bar / top * _PLOT_HEIGHT * 8) for bar in bars]
    lines = [
        f"{top * (level + 1) / _PLOT_HEIGHT:4.2f} |"
        + "".join(blocks[min(max(height - 8 * level, 0), 8)] for height in eighths)
        for level in reversed(range(_PLOT_HEIGHT))
    ]
    return "\n".join([*lines, "     +" + "-" * len(bars), f"      steps 1 to {len(rewards)}"])


def print_summary(console: Console, summary: dict[str, Any], rewards: Sequence[float]) -> None:
    console.print("\nMean reward per step", style="bold")
    top = max(1, math.ceil(max(rewards)))
    console.print(reward_plot(rewards, top, unicode=console.encoding.startswith("utf")))
    console.print("\nHeld-out accuracy", style="bold")
    for name, label in _ACCURACIES.items():
        if summary.get(name) is not None:
            console.print(f"  {label:50}{summary[name]:6.1%}")
