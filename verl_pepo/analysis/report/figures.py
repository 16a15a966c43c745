"""The plots of the token report. Each takes responses as `Measured.counted` leaves them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from verl_pepo.analysis.measured import Measured
from verl_pepo.analysis.report.charts import BLUE, GREY, ORANGE, PURPLE, VERMILION, TooLittleData
from verl_pepo.analysis.statistics import (
    BINS,
    MIN_QUESTIONS,
    MIN_TOKENS,
    UNIFORM_WITHIN,
    Contrast,
    pooled,
    shift_by_percentile,
)


def right_against_wrong(contrast: Contrast, axes: Axes) -> None:
    right, wrong = list(contrast.right.values()), list(contrast.wrong.values())
    if min(len(right), len(wrong)) < MIN_QUESTIONS:
        raise TooLittleData(
            f"Too little data. Questions with a right response that has VS: {len(right)}; with a wrong one: "
            f"{len(wrong)}. This needs {MIN_QUESTIONS} of each."
        )
    edges = np.histogram_bin_edges(right + wrong, min(max(round(len(right + wrong) ** 0.5), 5), 30))
    for name, values, colour, line in (("Right", right, BLUE, "-"), ("Wrong", wrong, VERMILION, "--")):
        shares = 100 * np.histogram(values, edges)[0] / len(values)
        axes.stairs(shares, edges, fill=True, color=colour, alpha=0.15)
        axes.stairs(shares, edges, color=colour, linestyle=line, linewidth=1.8, label=f"{name} (n = {len(values)})")
    axes.set(xlabel="VS", ylabel="% of questions")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def shift(responses: Sequence[Measured], axes: Axes) -> None:
    _require_tokens(responses)
    width = 100 / BINS
    for signal, label, colour, hatch, offset in (
        ("similarity", "Ranked by VS", BLUE, "", 0.3),
        ("entropy", "Ranked by entropy", PURPLE, "////", 0.7),
    ):
        centres, means = (np.arange(BINS) + offset) * width, shift_by_percentile(responses, signal)[0]
        axes.bar(centres, means, 0.4 * width, color=colour, hatch=hatch, edgecolor="white", linewidth=0, label=label)
    axes.set(xlabel="Percentile", ylabel="Mean shift (L2)", xlim=(0, 100))


def layers(responses: Sequence[Measured], used: range, axes: Axes) -> None:
    _require_tokens(responses)
    axes.axvspan(used.start - 0.5, used.stop - 0.5, color="#e9ebef", label="Layers in VS")
    for correct, label, colour, line in ((True, "Right", BLUE, "o-"), (False, "Wrong", VERMILION, "s--")):
        if profiles := [response.signals.by_layer for response in responses if response.correct == correct]:
            axes.plot(np.mean(profiles, 0), line, color=colour, markersize=3.5, label=label)
    axes.set(xlabel="Layer (0 is the embeddings)", ylabel="Mean VS")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def weights(responses: Sequence[Measured], axes: Axes) -> None:
    _require_tokens(responses)
    values = pooled(responses, "weight")
    reach = max(float(np.percentile(np.abs(values - 1), 99.9)), 2.5 * UNIFORM_WITHIN)
    edges = np.linspace(max(1 - reach, 0), 1 + reach, 52)
    shares = 100 * np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / len(values)
    band = f"Within {UNIFORM_WITHIN:.0%} of 1"
    axes.axvspan(1 - UNIFORM_WITHIN, 1 + UNIFORM_WITHIN, color="#e9ebef", label=band)
    axes.stairs(shares, edges, fill=True, color=ORANGE)
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1, label="GRPO's weight")
    axes.set(xlabel="Weight", ylabel="% of tokens")


def _require_tokens(responses: Sequence[Measured]) -> None:
    if (count := sum(len(response.token_ids) for response in responses)) < MIN_TOKENS:
        raise TooLittleData(f"Too little data: {count} tokens follow an image or a video. This needs {MIN_TOKENS}.")
