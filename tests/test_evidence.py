"""The statistics of benchmarks/evidence.py, on made-up tokens whose true effects are known."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import evidence


@pytest.fixture(autouse=True)
def few_resamples(monkeypatch):
    monkeypatch.setattr(evidence, "RESAMPLES", 300)


def made_up(similarity, *, length=lambda correct: 24):
    """The later a question, the more of its six responses are right. The first has none and the last has all."""
    rng = np.random.default_rng(0)
    rows = [
        (str(question), sample, correct, length(correct), position, similarity(question, correct, position))
        for question in range(14)
        for sample in range(6)
        for correct in [sample < question // 2]
        for position in range(length(correct))
    ]
    tokens = pd.DataFrame(rows, columns=["id", "sample", "correct", "tokens", "position", "similarity"])
    noise = rng.normal(0, 0.01, (2, len(tokens)))
    return tokens.assign(similarity=tokens["similarity"] + noise[0], shift=tokens["position"] + noise[1])


def test_an_interval_counts_questions_and_not_rows():
    values = np.random.default_rng(0).normal(size=100)
    table = pd.DataFrame({"id": np.arange(100).repeat(25), "value": values.repeat(25)})
    found = evidence.estimate(table, ["value"])
    assert found.value == pytest.approx(values.mean())
    assert found.high - found.low == pytest.approx(2 * 1.96 * values.std() / 10, rel=0.2)


@pytest.mark.parametrize("effect", [0, 0.05])
def test_right_minus_wrong_is_not_misled_by_easy_questions_with_a_high_similarity(effect):
    tokens = made_up(lambda question, correct, position: question + effect * correct)
    found = evidence.right_minus_wrong(tokens, "similarity")
    assert found.value == pytest.approx(effect, abs=0.003)
    assert found.questions == 10


def test_no_right_response_gives_no_estimate():
    found = evidence.right_minus_wrong(made_up(lambda *_: 0).assign(correct=False), "similarity")
    assert np.isnan(found.value)
    assert found.questions == 0


def test_centring_removes_what_position_alone_explains():
    tokens = made_up(lambda question, correct, position: -position, length=lambda correct: 20 if correct else 40)
    centred = evidence.centred(tokens, "position")
    assert evidence.right_minus_wrong(tokens, "similarity").value == pytest.approx(10, abs=0.01)
    assert evidence.right_minus_wrong(centred, "similarity").value == pytest.approx(0, abs=0.01)
    assert evidence.correlation(tokens, "similarity").value == pytest.approx(-1)
    assert evidence.correlation(centred, "similarity").value == pytest.approx(0, abs=0.1)


def test_the_tenths_are_chosen_by_the_signal():
    assert evidence.top_over_bottom(np.arange(20), np.arange(20, 0, -1)) == pytest.approx(1.5 / 19.5)


def test_always_giving_the_commonest_answer_is_no_better_than_chance():
    truth = np.array(list("AAAB"))
    assert evidence.above_chance(np.array(list("AAAA")), truth) == 0
    assert evidence.above_chance(truth, truth) == pytest.approx(1 - 10 / 16)


def test_rare_tokens_punctuation_and_commands_are_not_ranked():
    texts = [" angle", "angle", ",", " \\", "frac"] * 50 + [" rare"] * 49
    words = evidence.frequent(pd.DataFrame({"id": "1", "sample": 0, "text": texts}))
    assert words["text"].value_counts().to_dict() == {"angle": 100}


def test_a_description_is_graded_by_the_first_shape_that_it_names():
    assert evidence.first_shape("A Rhombus, made of two triangles") == "quadrilateral"
    assert evidence.first_shape("Two parallel lines") is None


def test_parts_share_no_question_and_balance_the_shapes(tmp_path):
    for number, kinds in enumerate([["Triangle"], ["Triangle"], ["Circle"], ["Square"], ["Circle", "Line"]] * 8):
        (folder := tmp_path / str(100 + number)).mkdir()
        (folder / "data.json").write_text(json.dumps({"problem_type_graph": kinds}))
    rows = pd.DataFrame([row for part in (0, 1) for row in evidence.questions(tmp_path, "describe", part)])
    assert rows["answer"].value_counts().to_dict() == dict.fromkeys(evidence.SHAPES, 8)
    assert rows["id"].is_unique
    assert not any(int(name) % 5 == 4 for name in rows["id"])
