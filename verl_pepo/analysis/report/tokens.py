"""The token report's files, from measured replies."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from verl_pepo.analysis import statistics, words
from verl_pepo.analysis.measured import Measured
from verl_pepo.analysis.report import figures
from verl_pepo.analysis.report.charts import draw
from verl_pepo.analysis.report.page import PAGE, write_page
from verl_pepo.analysis.report.tables import write_tables
from verl_pepo.analysis.report.view import Entry, view_data
from verl_pepo.storage import flush, flush_tree

_TITLES = dict(zip(statistics.AGGREGATES, ("Mean VS", "Top-K VS", "Bottom-K VS"), strict=True))


def write_report(out: Path, replies: Sequence[Measured], shown: list[Entry], settings: Mapping[str, Any]) -> None:
    """The page comes last, so a folder that has one is complete."""
    pictured = [reply.counted() for reply in replies if reply.sighted.any()]
    frequent = words.frequent_words(pictured)
    write_tables(out, replies, pictured, frequent, settings)

    contrasts = {name: statistics.Contrast.of(pictured, name) for name in _TITLES}
    charts = {
        name: draw(out, name, _TITLES[name], partial(figures.right_against_wrong, contrast))
        for name, contrast in contrasts.items()
    }
    used = range(settings["pepo"]["first_layer"], settings["pepo"]["last_layer"] + 1)
    charts["shift"] = draw(out, "shift", "Shift without the image", partial(figures.shift, pictured))
    charts["layers"] = draw(out, "layers", "VS by layer", partial(figures.layers, pictured, used), legend_columns=3)
    charts["weights"] = draw(out, "weights", "Spread of the weights", partial(figures.weights, pictured))

    weights = statistics.pooled(pictured, "weight")
    draft = out / f".{PAGE}"
    write_page(
        draft,
        "analyze",
        title="Token report",
        settings=settings,
        counts={
            "replies": len(replies),
            "questions": len({reply.id for reply in replies}),
            "tokens": sum(int(reply.written.sum()) for reply in replies),
            "with_tools": sum(not reply.written.all() for reply in replies),
            "tool_tokens": sum(int((~reply.written).sum()) for reply in replies),
            "before_images": sum(
                int((reply.written ^ reply.sighted).sum()) for reply in replies if reply.sighted.any()
            ),
            "right": sum(reply.correct for reply in replies),
            "text_only": len(replies) - len(pictured),
            "words": len(frequent),
        },
        charts=charts,
        contrasts=contrasts,
        spread=statistics.Spread.of(weights) if len(weights) >= statistics.MIN_TOKENS else None,
        highest={signal: words.highest(frequent, signal) for signal in ("similarity", "entropy")},
        rules={"questions": statistics.MIN_QUESTIONS, "count": words.MIN_COUNT, "top": words.TOP},
        view=view_data(shown),
    )
    flush_tree(out)
    draft.replace(out / PAGE)
    flush(out)
