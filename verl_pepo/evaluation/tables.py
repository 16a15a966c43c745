"""Results as Markdown tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from rich.cells import cell_len, set_cell_size

from verl_pepo.evaluation.intervals import Estimate, accuracies, average, tally
from verl_pepo.evaluation.responses import Response
from verl_pepo.terminal_text import printable

_NOTES = {
    "truncated": "reached the token limit",
    "gave_up": "were too much for the symbolic grader, and count as wrong",
    "unclear": "give no one clear answer, and count as wrong",
    "missing": "are null, and count as wrong",
}
# An underscore inside a word is no mark-up.
_MARKUP = re.compile(r"[\\|`*~$<>\[\]&]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True)
class BenchmarkResult:
    accuracy: Estimate
    counts: Mapping[str, int]

    @classmethod
    def of(cls, benchmark: str, responses: Sequence[Response]) -> Self:
        questions = tally(responses)
        counts = {
            "questions": len(questions),
            "replies": len(responses),
            "truncated": sum(response.columns.get("truncated") is True for response in responses),
            "gave_up": sum("gave_up" in response.columns for response in responses),
            "unclear": sum(response.columns.get("unclear") is True for response in responses),
            "missing": sum(response.columns["response"] is None for response in responses),
        }
        return cls(accuracies(benchmark, questions)[0], counts)

    def as_json(self) -> dict[str, Any]:
        return {"accuracy": self.accuracy.value, "interval": self.accuracy.interval, **self.counts}


def results_table(results: Mapping[str, BenchmarkResult]) -> str:
    rows = [
        [name, str(result.counts["questions"]), str(result.counts["replies"]), *_cells(result.accuracy)]
        for name, result in results.items()
    ]
    if len(results) > 1:
        rows.append(["average", "", "", *_cells(average([result.accuracy for result in results.values()]))])
    notes = [
        f"{_as_text(name)}: {result.counts[kind]} of {result.counts['replies']} responses {note}."
        for name, result in results.items()
        for kind, note in _NOTES.items()
        if result.counts[kind]
    ]
    table = markdown_table(["benchmark", "questions", "responses", "accuracy %", "95% interval"], rows)
    return "\n".join([table, "", *notes]).rstrip()


def comparison_table(pairs: Mapping[str, Sequence[Estimate]]) -> str:
    """Each pair is the baseline's accuracy and the other run's, over the same resamples."""
    lines = list(pairs.items())
    if len(pairs) > 1:
        lines.append(("average", [average(run) for run in zip(*pairs.values(), strict=True)]))
    rows = [[name, f"{old.value:.2f}", f"{new.value:.2f}", *_cells(new - old, "+.2f")] for name, (old, new) in lines]
    return markdown_table(["benchmark", "baseline %", "other %", "difference", "95% paired interval"], rows)


def _cells(estimate: Estimate, style: str = ".2f") -> list[str]:
    low, high = estimate.interval
    return [f"{estimate.value:{style}}", f"{low:{style}} to {high:{style}}"]


def _as_text(name: str) -> str:
    """Returns Markdown that shows the name as it is. A line break or a terminal's control code is spelt out."""
    return _MARKUP.sub(r"\\\g<0>", printable(name).replace("\n", r"\n").replace("\t", r"\t"))


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    rows = [[_as_text(name), *cells] for name, *cells in rows]
    first, *widths = (max(map(cell_len, column)) for column in zip(header, *rows, strict=True))
    ruler = ["-" * first, *("-" * (width - 1) + ":" for width in widths)]
    lines = ([set_cell_size(name, first), *map(str.rjust, cells, widths)] for name, *cells in [header, ruler, *rows])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
