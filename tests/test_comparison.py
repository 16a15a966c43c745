"""The task and the statistics of benchmarks/comparison.py."""

import json

import numpy as np
import pytest
from scipy import stats

from benchmarks import comparison, comparison_task
from benchmarks.comparison import HELD_OUT, STEPS
from tests.evaluation.helpers import table

TRUTH = "red circle, blue star, green square, pink circle, black triangle, yellow star"
EVERY_PAIR = " ".join(f"{colour} {shape}" for colour in comparison_task.COLOURS for shape in comparison_task.SHAPES)


@pytest.mark.parametrize(
    ("response", "score"),
    [
        (TRUTH, 1),
        ("There are two Red Circles and a blue square.", 2 / 8),
        ("a red circle, " * 6, 2 / 7),
        ("red, blue, green, pink, black and yellow; a circle and a star", 0),
        ("a hundred circles", 0),
        (EVERY_PAIR, 12 / 38),
    ],
)
def test_the_reward_is_the_f1_of_the_named_pairs(response, score):
    assert comparison_task.reward(response, TRUTH)["score"] == pytest.approx(score)


def test_an_image_shows_what_its_answer_says():
    filled = {"square": 1, "circle": np.pi / 4, "triangle": 0.5, "star": 0.34}  # of the bounding box
    for row in comparison_task.rows("test"):
        pixels, seen = np.asarray(row.images[0]), set()
        for colour, value in comparison_task.COLOURS.items():
            if len(points := np.argwhere((pixels == value).all(axis=-1))):
                share = len(points) / (np.ptp(points, axis=0) + 1).prod()
                seen.add((colour, min((abs(share - own), shape) for shape, own in filled.items())[1]))
        assert seen == comparison_task.named(row.answer) and len(seen) == comparison_task.OBJECTS


def test_the_splits_share_no_image():
    images = [row.images[0].tobytes() for split in comparison_task.IMAGES for row in comparison_task.rows(split)]
    assert len(set(images)) == sum(comparison_task.IMAGES.values())


@pytest.mark.parametrize("seeds", [3, 8])
def test_the_detectable_difference_is_found_four_times_in_five(seeds):
    rng = np.random.default_rng(0)
    observed = rng.normal(0, 3, seeds)
    trials = rng.normal(comparison.detectable(list(observed)), observed.std(ddof=1), (20_000, seeds))
    assert (stats.ttest_1samp(trials, 0, axis=1).pvalue < 0.05).mean() == pytest.approx(0.8, abs=0.01)


def finished(f1):
    steps = {step: {"reward/score": f1 / 2, "response_length/mean": 30} for step in range(1, STEPS + 1)}
    steps[STEPS][HELD_OUT] = f1
    return steps


def test_differences_are_paired_by_seed():
    grpo, pepo = [0.2, 0.5, 0.8], [0.21, 0.52, 0.83]
    lines = comparison.table({"GRPO": [*map(finished, grpo)], "PEPO": [*map(finished, pepo)]}).splitlines()
    low, high = np.multiply(100, stats.ttest_rel(pepo, grpo).confidence_interval())
    assert table("\n".join(lines[:5]))[""] == [
        "PEPO minus GRPO",
        f"+2.0 ({low:+.1f} to {high:+.1f})",
        "+1.0, +2.0, +3.0",
    ]


def test_a_run_is_repeated_until_it_has_its_test_score(tmp_path, monkeypatch):
    launches, logged = [], [{"reward/score": 0.5}, {HELD_OUT: 0.75}]

    def train(run, *_):
        run.mkdir(exist_ok=True)
        with (run / "metrics.jsonl").open("a") as file:
            file.write(json.dumps({"step": STEPS, "data": logged[len(launches)]}) + "\n")
        launches.append(run)

    monkeypatch.setattr(comparison.runs, "train", train)
    *_, steps = (comparison.run(tmp_path, "grpo-1", STEPS) for _ in range(3))
    assert len(launches) == 2 and steps[STEPS] == logged[0] | logged[1]


def test_a_folder_with_other_runs_is_refused(tmp_path, monkeypatch):
    (tmp_path / "other/grpo-1").mkdir(parents=True)
    with pytest.raises(SystemExit, match="a new folder"):
        comparison.prepare(tmp_path / "other")
    for _ in range(2):
        comparison.prepare(tmp_path / "own")
    assert (tmp_path / "own/data/test.parquet").exists()
    monkeypatch.setattr(comparison, "SETTINGS", (*comparison.SETTINGS, "data.train_batch_size=8"))
    with pytest.raises(SystemExit, match="a new folder"):
        comparison.prepare(tmp_path / "own")
