"""Accuracy in percent, with a percentile bootstrap that draws whole questions, as their replies go together."""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from verl_pepo.evaluation.replies import Reply

RESAMPLES = 10_000
Tally = dict[tuple[str, str], tuple[int, int]]  # a question's id and answer -> its correct replies, and all of them


@dataclass(frozen=True)
class Estimate:
    value: float
    resampled: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        low, high = np.percentile(self.resampled, [2.5, 97.5])
        return float(low), float(high)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.resampled - other.resampled)


def tally(replies: Iterable[Reply]) -> Tally:
    """Rows with one id and one answer are samples of one question. A row without an id is a question of its own."""
    counts: Tally = {}
    for number, reply in enumerate(replies, 1):
        name = reply.columns.get("id")
        question = f"(row {number})" if name is None else str(name), json.dumps(reply.required("answer"))
        correct, total = counts.get(question, (0, 0))
        counts[question] = correct + bool(reply.columns["correct"]), total + 1
    return counts


def accuracies(benchmark: str, *runs: Tally) -> list[Estimate]:
    """One for each run. Every resample draws the same questions from all of them, so their differences are paired."""
    outcomes = np.array([[run[question] for run in runs] for question in runs[0]])  # [question, run, 2]
    # Questions with the same outcome are interchangeable, so a resample is a count for each outcome.
    kinds, counts = np.unique(outcomes, axis=0, return_counts=True)
    rng = np.random.default_rng(zlib.crc32(benchmark.encode(errors="replace")))
    draws = rng.multinomial(len(outcomes), counts / len(outcomes), size=RESAMPLES)
    return [
        Estimate(float(100 * (counts @ correct) / (counts @ total)), 100 * (draws @ correct) / (draws @ total))
        for correct, total in kinds.transpose(1, 2, 0)
    ]


def average(estimates: Sequence[Estimate]) -> Estimate:
    """Of different benchmarks, each with the same weight, as in the paper's tables."""
    return Estimate(
        float(np.mean([estimate.value for estimate in estimates])),
        np.mean([estimate.resampled for estimate in estimates], axis=0),
    )
