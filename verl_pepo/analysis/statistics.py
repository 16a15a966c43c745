"""The numbers of the paper's token analysis. Every function takes responses as `Measured.counted` leaves them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from verl_pepo.analysis.measured import Measured
from verl_pepo.evaluation.intervals import bootstrap

AGGREGATES = ("vs_mean", "vs_top", "vs_bottom")
BINS = 10
# Below these a figure says that it has too little data.
MIN_QUESTIONS, MIN_TOKENS = 5, 100
UNIFORM_WITHIN = 0.1


def aggregates(similarity: np.ndarray) -> dict[str, float]:
    """Averages a response's VS over all tokens, its top K and its bottom K. K is a tenth of them, rounded up."""
    ordered, k = np.sort(similarity), math.ceil(len(similarity) / 10)
    parts = ordered, ordered[-k:], ordered[:k]
    return {name: float(part.mean()) for name, part in zip(AGGREGATES, parts, strict=True)}


@dataclass(frozen=True)
class Contrast:
    """Holds one aggregate's mean over each question's right responses, and over its wrong ones."""

    right: dict[str, float]
    wrong: dict[str, float]

    @classmethod
    def of(cls, responses: Sequence[Measured], aggregate: str) -> "Contrast":
        groups: dict[bool, dict[str, list[float]]] = {True: defaultdict(list), False: defaultdict(list)}
        for response in responses:
            groups[response.correct][response.id].append(aggregates(response.signals.similarity)[aggregate])
        return cls(*({name: float(np.mean(values)) for name, values in side.items()} for side in groups.values()))

    @property
    def differences(self) -> list[float]:
        """Returns right minus wrong where a question has both. VS depends much on the image, which this cancels."""
        return [value - self.wrong[name] for name, value in self.right.items() if name in self.wrong]

    def paired(self) -> tuple[float, float, float] | None:
        """Returns the mean difference and its 95% bootstrap interval."""
        differences = np.array(self.differences)
        if len(differences) < MIN_QUESTIONS:
            return None
        return bootstrap(lambda drawn: differences[drawn].mean(), len(differences))


def pooled(responses: Sequence[Measured], signal: str) -> np.ndarray:
    return np.concatenate([np.empty(0), *(getattr(response.signals, signal) for response in responses)])


def shift_by_percentile(responses: Sequence[Measured], signal: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean shift in each of `signal`'s percentile bins, NaN for an empty one, and each bin's tokens.

    Equal values share the bin of their middle rank.
    """
    _, group, ties = np.unique(pooled(responses, signal), return_inverse=True, return_counts=True)
    bins = ((2 * ties.cumsum() - ties) * BINS // max(2 * len(group), 1))[group]
    counts, sums = np.bincount(bins, minlength=BINS), np.bincount(bins, pooled(responses, "shift"), BINS)
    return np.divide(sums, counts, out=np.full(BINS, np.nan), where=counts > 0), counts


@dataclass(frozen=True)
class Spread:
    min: float
    p05: float
    p95: float
    max: float

    @classmethod
    def of(cls, weights: np.ndarray) -> "Spread":
        return cls(*np.percentile(weights, [0, 5, 95, 100]).tolist())

    @property
    def nearly_uniform(self) -> bool:
        return max(1 - self.p05, self.p95 - 1) <= UNIFORM_WITHIN
