"""95% intervals: the Bayesian bootstrap for accuracies in percent, and the plain one for any other statistic."""

import json
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from verl_pepo.evaluation.responses import MEDIA_DIGEST, Response

RESAMPLES = 10_000
_JEFFREYS = 0.5
_MATHVERSE_VERSIONS = 5
# Questions that share a value in the first of these columns that they have are related.
_RELATING_COLUMNS = ("problem_index", MEDIA_DIGEST, "image_id", "image", "video")


class Outcome(NamedTuple):
    correct: int
    responses: int
    relation: str | None = None  # the same for related questions


Tally = dict[tuple[str, str], Outcome]  # by a question's id and answer


@dataclass(frozen=True)
class Estimate:
    value: float
    resample: Callable[[float], np.ndarray]  # from the weight of each half of the prior; a repeated call draws the same

    @cached_property
    def interval(self) -> tuple[float, float]:
        low, high = _central(self.resample(_JEFFREYS))
        return min(low, self.value), max(high, self.value)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, lambda prior: self.resample(prior) - other.resample(prior))


def question_of(response: Response, number: int) -> tuple[str, str]:
    """Rows with one id and one answer are samples of one question. A row without an id is a question of its own."""
    name = response.columns.get("id")
    return f"(row {number})" if name is None else str(name), json.dumps(response.required("answer"))


def tally(responses: Iterable[Response]) -> Tally:
    counts: Tally = {}
    for number, response in enumerate(responses, 1):
        question = question_of(response, number)
        correct, total, _ = counts.get(question, Outcome(0, 0))
        counts[question] = Outcome(correct + bool(response.columns["correct"]), total + 1, _relation(response))
    return counts


def accuracies(benchmark: str, *runs: Tally) -> list[Estimate]:
    """Returns one for each of one or two runs. A resample weighs the questions alike in both, so they are paired.

    Half a right and half a wrong set of questions are added as Jeffreys' prior, so that an interval has width at 0% and
    100%. For single questions with one response each, it is then Jeffreys' interval. Two runs disagree on the added
    halves, so that the interval of their difference has width too.
    """
    outcomes = _by_related_set(runs)
    # Sets with the same outcome are interchangeable, so a resample is a weight for each outcome.
    kinds, counts = np.unique(outcomes, axis=0, return_counts=True)
    size = outcomes[..., 1].mean(0)
    added = [np.stack([size * (np.arange(len(runs)) % 2 == side), size], -1) for side in (0, 1)]

    def resample(run: int, prior: float) -> np.ndarray:
        rng = np.random.default_rng(zlib.crc32(benchmark.encode(errors="replace")))
        weights = rng.gamma([*counts, prior, prior], size=(RESAMPLES, len(kinds) + 2))
        correct, responses = (weights @ np.concatenate([kinds, added])[:, run]).T
        return 100 * correct / responses

    totals = enumerate(outcomes.sum(0))
    return [Estimate(float(100 * correct / responses), partial(resample, run)) for run, (correct, responses) in totals]


def average(estimates: Sequence[Estimate]) -> Estimate:
    """Weighs benchmarks equally, as in the paper's tables. They share one prior, as one each would pull towards 50%."""
    return Estimate(
        float(np.mean([estimate.value for estimate in estimates])),
        lambda prior: np.mean([estimate.resample(prior / len(estimates)) for estimate in estimates], axis=0),
    )


def bootstrap(statistic: Callable[[np.ndarray], float], size: int, resamples: int = 2000) -> tuple[float, float, float]:
    """Returns a statistic of `size` questions, and its interval. `statistic` gets the indices of those drawn."""
    rng = np.random.default_rng(0)
    resampled = [statistic(rng.integers(size, size=size)) for _ in range(resamples)]
    return float(statistic(np.arange(size))), *_central(np.array(resampled))


def _central(resampled: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)


def _relation(response: Response) -> str | None:
    columns = response.columns
    if "problem_version" in columns and "problem_index" not in columns and str(columns.get("id")).isdecimal():
        return f"problem {(int(columns['id']) - 1) // _MATHVERSE_VERSIONS}"  # MathVerse numbers them in a row from 1
    name = next((name for name in _RELATING_COLUMNS if columns.get(name) not in (None, "", [])), None)
    return name and f"{name} {columns[name]}"


def _by_related_set(runs: Sequence[Tally]) -> np.ndarray:
    """Returns the correct responses and all responses of each set of related questions, as [set, run, 2]."""
    relations = {
        question: next((run[question].relation for run in runs if run[question].relation), question)
        for question in runs[0]
    }
    if len(set(relations.values())) == 1:  # one image for all, such as a blank one, relates no question to another
        relations = {question: question for question in relations}
    sets: dict[object, np.ndarray] = {}
    for question, relation in relations.items():
        sets[relation] = sets.get(relation, 0) + np.array([run[question][:2] for run in runs])
    return np.array(list(sets.values()))
