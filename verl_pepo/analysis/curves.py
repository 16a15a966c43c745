"""`verl-pepo curves`: reward, length, VS and entropy over the steps of one run or several."""

import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from verl_pepo.analysis.report.charts import COLOURS, TooLittleData, draw
from verl_pepo.analysis.report.page import PAGE, check_empty, is_page, write_page
from verl_pepo.checkpoints.run_folder import METRICS, read_metrics
from verl_pepo.errors import UserError
from verl_pepo.storage import locked, writing_to

CURVES = {
    "reward": ("Reward", "critic/score/mean"),
    "length": ("Response length in tokens", "response_length/mean"),
    "vs": ("Visual similarity", "pepo/vs_mean"),
    "entropy": ("Entropy", "actor/entropy"),
}
_LINES = ("-", "--", "-.", ":")
_MAX_LABEL = 36
Steps = dict[int, dict[str, Any]]


def write_curves(runs: Sequence[Path], out: Path) -> Path:
    """Returns the page. `out` must be new or empty, or hold earlier curves, which are replaced."""
    folders = [run.parent if run.name == METRICS and run.is_file() else run for run in runs]
    metrics = dict(zip(_labels(folders), map(_steps, folders), strict=True))
    with writing_to(out):
        if not is_page(out / PAGE, "curves"):
            check_empty(out)
        with locked(out):
            charts = {
                key: draw(out, name, title, partial(_plot, metrics, key), legend_columns=1)
                for name, (title, key) in CURVES.items()
            }
            last_steps = {label: max(steps, default=0) for label, steps in metrics.items()}
            write_page(out / PAGE, "curves", title="Training curves", last_steps=last_steps, charts=charts)
    return out / PAGE


def series(steps: Steps, key: str) -> dict[int, float]:
    """Returns a metric by step. A value that is not a finite number becomes NaN, which leaves a gap."""
    logged = {step: data[key] for step, data in sorted(steps.items()) if key in data}
    return {step: value if _is_finite(value) else math.nan for step, value in logged.items()}


def _steps(run: Path) -> Steps:
    try:
        if not (run / METRICS).is_file():
            raise UserError(f"There is no {run / METRICS}. Give a run's folder, and keep `file` in its trainer.logger.")
        steps = read_metrics(run)
    except OSError as error:
        raise UserError(f"Cannot read {run / METRICS}: {error.strerror}. Check its permissions.") from None
    for step, data in steps.items():
        if type(step) is not int:
            raise UserError(f"{run / METRICS} has the step {step!r:.40}, which is not an integer. Correct it.")
        for _, key in CURVES.values():
            if not isinstance(data.get(key), int | float | None):
                raise UserError(f"In {run / METRICS}, {key} of step {step} is not a number. Correct it.")
    return steps


def _labels(runs: Sequence[Path]) -> list[str]:
    """Returns the shortest ends of the paths that tell the runs apart."""
    paths = [Path(os.path.abspath(run)) for run in runs]
    if len(set(paths)) < len(paths):
        raise UserError(f"{max(paths, key=paths.count)} is given twice. Give each run once.")
    candidates = ([str(Path(*path.parts[-depth:])) for path in paths] for depth in count(1))
    return next(labels for labels in candidates if len(set(labels)) == len(labels))


def _plot(metrics: Mapping[str, Steps], key: str, axes: Axes) -> None:
    curves = {label: series(steps, key) for label, steps in metrics.items()}
    if not any(curves.values()):
        raise TooLittleData(f"No run has logged {key}.")
    for number, (label, curve) in enumerate(curves.items()):
        half = _MAX_LABEL // 2
        short = label if len(label) <= _MAX_LABEL else f"{label[:half]}…{label[-half:]}"
        axes.plot(
            list(curve),
            list(curve.values()),
            color=COLOURS[number % len(COLOURS)],
            linestyle=_LINES[number % len(_LINES)] if curve else "none",
            marker="." if 0 < len(curve) <= 30 else "none",
            linewidth=1.5 if len(curve) <= 300 else 0.9,
            # matplotlib drops a label that begins with an underscore.
            label=f" {short}" if curve else f" {short}: not logged",
        )
    axes.set_xlabel("Step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.grid(axis="y", color="#e9ebef")


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
