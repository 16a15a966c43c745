import math

import pytest

from tests.analysis.helpers import figure
from tests.evaluation.helpers import refusal, run, write_lines
from verl_pepo.analysis.curves import series


def logged(folder, *steps):
    folder.mkdir(parents=True)
    write_lines(folder / "metrics.jsonl", [{"step": step, "data": data} for step, data in enumerate(steps)])
    return folder


def test_a_series_is_in_order_with_gaps_where_values_are_not_finite():
    found = series({3: {"x": None}, 0: {}, 2: {"x": math.inf}, 1: {"x": 5}}, "x")
    assert list(found) == [1, 2, 3] and found[1] == 5 and math.isnan(found[2]) and math.isnan(found[3])


def test_runs_side_by_side_while_one_is_writing(tmp_path):
    reward = {"critic/score/mean": 1.0}
    pepo = logged(tmp_path / "_pepo $a^$" / "run", {}, reward | {"pepo/vs_mean": 0.2})
    grpo = logged(tmp_path / "<b>grpo" / "run", {}, reward, reward)
    out = tmp_path / "out"
    with (pepo / "metrics.jsonl").open("a") as file:
        print('{"step": 7, "data": {"actor/ent', end="", file=file, flush=True)
        run("curves", pepo, grpo / "metrics.jsonl", "--out", out)
        assert "_pepo $a^$/run<" in figure(out, "vs") and "&lt;b&gt;grpo/run: not logged" in figure(out, "vs")
        assert "not logged" not in figure(out, "reward") and "No run has logged" in figure(out, "entropy")
        assert "<b>" not in (out / "index.html").read_text()
        print('ropy": 0.5}}', file=file)

    (out / "notes.txt").write_text("mine")
    run("curves", pepo, "--out", out)
    assert "No run" not in figure(out, "entropy") and "up to step 7" in (out / "index.html").read_text()
    assert (out / "notes.txt").read_text() == "mine"


def test_a_page_of_another_kind_is_not_replaced(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    assert "not an empty folder" in refusal("curves", logged(tmp_path / "run", {}), "--out", tmp_path)
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("step,reward", "Line 1"),
        ('{"step": "1", "data": {}}', "not an integer"),
        ('{"step": 1, "data": {"actor/entropy": "0,5"}}', "actor/entropy of step 1 is not a number"),
    ],
)
def test_bad_metrics_are_named(line, message, tmp_path):
    (tmp_path / "metrics.jsonl").write_text(line + "\n")
    assert message in refusal("curves", tmp_path, "--out", tmp_path / "out")


def test_a_run_must_exist_and_be_given_once(tmp_path):
    assert "There is no" in refusal("curves", tmp_path, "--out", tmp_path / "out")
    assert "given twice" in refusal("curves", tmp_path, tmp_path / "a" / "..", "--out", tmp_path / "out")
