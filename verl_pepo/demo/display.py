"""What the demo shows in the terminal."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

MAX_REWARD = 2.0
_PLOT_WIDTH, _PLOT_HEIGHT = 60, 8


def progress_bar(console: Console) -> Progress:
    columns = SpinnerColumn(), "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console)


def step_line(step: int, metrics: dict[str, Any]) -> str:
    figures = {
        "reward": ("critic/score/mean", "{:.2f}"),
        "accuracy": ("reward/acc", "{:4.0%}"),
        "entropy": ("actor/entropy", "{:.3f}"),
        "VS": ("pepo/vs_mean", "{:+.3f}"),
        "lambda": ("pepo/lambda", "{:.2f}"),
    }
    shown = [f"{name} {form.format(metrics[key])}" for name, (key, form) in figures.items() if key in metrics]
    return "  ".join([f"step {step:3d}", *shown])


def reward_plot(rewards: Sequence[float], unicode: bool = True) -> str:
    """A bar per step, or per run of steps when there are too many to fit."""
    blocks = " ▁▂▃▄▅▆▇█" if unicode else "    ...##"
    per_bar = -(-len(rewards) // _PLOT_WIDTH)
    bars = [fmean(rewards[at : at + per_bar]) for at in range(0, len(rewards), per_bar)]
    eighths = [round(bar / MAX_REWARD * _PLOT_HEIGHT * 8) for bar in bars]
    lines = [
        f"{MAX_REWARD * (level + 1) / _PLOT_HEIGHT:4.2f} |"
        + "".join(blocks[min(max(height - 8 * level, 0), 8)] for height in eighths)
        for level in reversed(range(_PLOT_HEIGHT))
    ]
    return "\n".join([*lines, "     +" + "-" * len(bars), f"      steps 1 to {len(rewards)}"])


def print_summary(console: Console, summary: dict[str, Any], rewards: Sequence[float]) -> None:
    console.print("\nMean reward per step (format + accuracy)", style="bold")
    console.print(reward_plot(rewards, unicode=console.encoding.startswith("utf")))
    console.print("\nHeld-out accuracy", style="bold")
    console.print(f"  after the warm-up, before RL  {summary['accuracy_before']:6.1%}")
    console.print(f"  after RL                      {summary['accuracy_after']:6.1%}")
    console.print(f"  after RL, on blank pictures   {summary['accuracy_blank_image']:6.1%}")
