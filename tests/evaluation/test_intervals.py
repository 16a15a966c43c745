import numpy as np
import pytest

from tests.evaluation.helpers import refusal, run, table, write_lines
from verl_pepo.evaluation.intervals import accuracies, average


def as_tally(correct, samples=1):
    return {(str(at), ""): (int(count), samples) for at, count in enumerate(correct)}


def verdicts(correct, **columns):
    return [{"id": at, "answer": "A", "correct": bool(value), **columns} for at, value in enumerate(correct)]


def test_interval_is_that_of_resampling_questions_one_by_one():
    rng = np.random.default_rng(0)
    correct = rng.binomial(8, rng.beta(0.5, 1, 300))
    plain = np.percentile(rng.choice(100 * correct / 8, (20_000, 300)).mean(1), [2.5, 97.5])
    (estimate,) = accuracies("b", as_tally(correct, 8))
    assert estimate.value == pytest.approx(100 * correct.mean() / 8)
    assert estimate.interval == pytest.approx(plain, abs=0.2)


def test_repeating_each_reply_does_not_narrow_the_interval(tmp_path):
    rows = [{"id": at, "response": "AB"[at % 3 == 0], "answer": "A"} for at in range(60)]
    once, eight_times = (
        table(run("score", write_lines(tmp_path / "r.jsonl", rows * n), "--benchmark", "custom"))["custom"]
        for n in (1, 8)
    )
    assert eight_times == ["60", "480", *once[2:]]


def test_average_of_independent_benchmarks_is_narrower_by_the_root_of_their_number():
    estimates = [accuracies(name, as_tally([0, 1] * 500))[0] for name in "abcd"]
    assert np.ptp(average(estimates).interval) == pytest.approx(np.ptp(estimates[0].interval) / 2, rel=0.05)


def test_pairing_shows_a_gain_under_a_point_in_any_row_order(tmp_path):
    old = [1] * 500 + [0] * 500
    new = [1] * 509 + [0] * 491
    files = write_lines(tmp_path / "old.jsonl", verdicts(old)), write_lines(tmp_path / "new.jsonl", verdicts(new)[::-1])
    assert table(run("compare", *files)) == {"new": ["50.00", "50.90", "+0.90", "+0.40 to +1.50"]}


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
