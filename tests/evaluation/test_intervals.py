import numpy as np
import pytest
from scipy import stats

from tests.evaluation.helpers import refusal, run, table, write_lines
from verl_pepo.evaluation.intervals import Outcome, accuracies, average


def as_tally(correct, samples=1):
    return {(str(at), ""): Outcome(int(count), samples) for at, count in enumerate(correct)}


def ends(interval):
    return [float(end) for end in interval.split(" to ")]


def verdicts(correct, **columns):
    return [{"id": at, "answer": "A", "correct": bool(value), **columns} for at, value in enumerate(correct)]


def test_interval_is_that_of_resampling_questions_one_by_one():
    rng = np.random.default_rng(0)
    correct = rng.binomial(8, rng.beta(0.5, 1, 300))
    plain = np.percentile(rng.choice(100 * correct / 8, (20_000, 300)).mean(1), [2.5, 97.5])
    (estimate,) = accuracies("b", as_tally(correct, 8))
    assert estimate.value == pytest.approx(100 * correct.mean() / 8)
    assert estimate.interval == pytest.approx(plain, abs=0.2)


def test_repeating_each_response_does_not_narrow_the_interval(tmp_path):
    rows = [{"id": at, "response": "AB"[at % 3 == 0], "answer": "A"} for at in range(60)]
    once, eight_times = (
        table(run("score", write_lines(tmp_path / "r.jsonl", rows * n), "--benchmark", "custom"))["custom"]
        for n in (1, 8)
    )
    assert eight_times == ["60", "480", *once[2:]]


def test_average_of_independent_benchmarks_is_narrower_by_the_root_of_their_number():
    estimates = [accuracies(name, as_tally([0, 1] * 500))[0] for name in "abcd"]
    assert np.ptp(average(estimates).interval) == pytest.approx(np.ptp(estimates[0].interval) / 2, rel=0.05)


def test_the_average_of_small_benchmarks_near_the_top_is_that_of_their_questions_together():
    rights = [30, 30, 29, 30, 30, 28, 30, 30]
    estimates = [accuracies(str(at), as_tally([1] * n + [0] * (30 - n)))[0] for at, n in enumerate(rights)]
    together = 100 * stats.beta(237.5, 3.5).ppf([0.025, 0.975])
    assert average(estimates).interval == pytest.approx(together, abs=0.25)


def test_pairing_shows_a_gain_under_a_point_in_any_row_order(tmp_path):
    old = [1] * 500 + [0] * 500
    new = [1] * 509 + [0] * 491
    files = write_lines(tmp_path / "old.jsonl", verdicts(old)), write_lines(tmp_path / "new.jsonl", verdicts(new)[::-1])
    *figures, interval = table(run("compare", *files))["new"]
    assert figures == ["50.00", "50.90", "+0.90"]
    gained, lost, _ = 100 * stats.dirichlet([9.5, 0.5, 991]).rvs(100_000, random_state=0).T
    assert ends(interval) == pytest.approx(np.percentile(gained - lost, [2.5, 97.5]), abs=0.06)


@pytest.mark.parametrize("right", [0, 1, 13, 20])
def test_single_questions_get_jeffreys_interval_which_has_width_at_both_ends(right):
    low, high = 100 * stats.beta(right + 0.5, 20 - right + 0.5).ppf([0.025, 0.975])
    (estimate,) = accuracies("b", as_tally([1] * right + [0] * (20 - right)))
    assert estimate.interval == pytest.approx((low if right else 0, high if right < 20 else 100), abs=0.7)
    assert np.ptp(estimate.interval) > 10


def test_two_runs_that_agree_on_every_question_may_still_differ():
    old, new = accuracies("b", as_tally([0] * 20), as_tally([0] * 20))
    low, high = (new - old).interval
    assert low < -5 and high > 5


@pytest.mark.parametrize(
    "relation",
    [
        lambda problem, version: {"media_digest": f"image {problem}"},
        lambda problem, version: {"image": f"{problem}.jpg"},
        lambda problem, version: {"problem_index": problem, "image": f"{problem}-{version}.png"},
        lambda problem, version: {"problem_version": version, "media_digest": f"{problem}-{version}"},
    ],
)
def test_five_versions_of_a_problem_are_worth_one(tmp_path, relation):
    def interval(versions, columns):
        rows = [
            {"id": 5 * problem + version + 1, "response": "AB"[problem % 3 == 0], "answer": "A"}
            | columns(problem, version)
            for problem in range(60)
            for version in range(versions)
        ]
        return ends(table(run("score", write_lines(tmp_path / "r.jsonl", rows), "--benchmark", "custom"))["custom"][3])

    assert interval(5, relation) == pytest.approx(interval(1, relation), abs=0.01)
    one_image_for_all = interval(5, lambda *_: {"image": "blank.png"})
    assert np.ptp(one_image_for_all) == pytest.approx(np.ptp(interval(1, relation)) / 5**0.5, rel=0.1)


def test_the_interval_covers_the_truth_when_questions_come_in_related_sets():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        chances = np.repeat(rng.beta(0.3, 0.7, 40), 5)
        outcomes = {(str(at), ""): Outcome(int(rng.random() < p), 1, f"set {at // 5}") for at, p in enumerate(chances)}
        low, high = accuracies("b", outcomes)[0].interval
        covered.append(low < 30 < high)
    assert 0.92 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (verdicts([1]), "do not hold the same questions"),
        (verdicts([1, 0], answer="B"), "another answer"),
        (verdicts([1, 0], rule="published"), "different rules"),
        ([{"id": 0, "answer": "A"}], "line 1: the response has no verdict"),
        ([], "is empty"),
    ],
)
def test_runs_that_cannot_be_paired_are_refused(other, message, tmp_path):
    baseline = write_lines(tmp_path / "a.jsonl", verdicts([1, 0], rule="default"))
    assert message in refusal("compare", baseline, write_lines(tmp_path / "b.jsonl", other))


def test_folder_must_be_evals(tmp_path):
    assert "has no eval.json" in refusal("compare", tmp_path, tmp_path)
    assert "Only one of" in refusal("compare", tmp_path, write_lines(tmp_path / "a.jsonl", []))
    (tmp_path / "eval.json").write_text('{"format_version": 2}')
    assert "Upgrade" in refusal("compare", tmp_path, tmp_path)
    (tmp_path / "eval.json").write_text("[")
    assert "is damaged" in refusal("compare", tmp_path, tmp_path)
