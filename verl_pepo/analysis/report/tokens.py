"""The token report's files, from measured responses."""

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


def write_report(out: Path, responses: Sequence[Measured], shown: list[Entry], settings: Mapping[str, Any]) -> None:
    """The page comes last, so a folder that has one is complete."""
    with_image = [response.counted() for response in responses if response.sighted.any()]
    frequent = words.frequent_words(with_image)
    write_tables(out, responses, with_image, frequent, settings)

    contrasts = {name: statistics.Contrast.of(with_image, name) for name in _TITLES}
    charts = {
        name: draw(out, name, _TITLES[name], partial(figures.right_against_wrong, contrast))
        for name, contrast in contrasts.items()
    }
    used = range(settings["pepo"]["first_layer"], settings["pepo"]["last_layer"] + 1)
    charts["shift"] = draw(out, "shift", "Shift without the image", partial(figures.shift, with_image))
    charts["layers"] = draw(out, "layers", "VS by layer", partial(figures.layers, with_image, used), legend_columns=3)
    charts["weights"] = draw(out, "weights", "Spread of the weights", partial(figures.weights, with_image))

    weights = statistics.pooled(with_image, "weight")
    draft = out / f".{PAGE}"
    write_page(
        draft,
        "analyze",
        title="Token report",
        settings=settings,
        counts={
            "responses": len(responses),
            "questions": len({response.id for response in responses}),
            "tokens": sum(int(response.written.sum()) for response in responses),
            "with_tools": sum(not response.written.all() for response in responses),
            "tool_tokens": sum(int((~response.written).sum()) for response in responses),
            "before_images": sum(
                int((response.written ^ response.sighted).sum()) for response in responses if response.sighted.any()
            ),
            "right": sum(response.correct for response in responses),
            "text_only": len(responses) - len(with_image),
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
