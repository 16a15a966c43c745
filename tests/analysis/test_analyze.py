"""The command: where its responses and settings come from, its folder, and its refusals."""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest
import torch

from tests.analysis.helpers import analyze, figure, rows, settings
from tests.evaluation.helpers import parrot, prepared, questions, read_lines, refusal, run, write_lines
from tests.tiny_models import load
from verl_pepo.analysis.options import AnalyzeOptions
from verl_pepo.checkpoints.model import Model
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.errors import UserError

RIGHT, WRONG = "<answer>1</answer>", "<answer>2</answer>"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return prepared(tmp_path_factory.mktemp("data") / "test.parquet", questions(*"111111"), "geometry3k")


def test_saved_responses_give_the_report_that_sampling_gives(tiny, data, tmp_path):
    model = parrot(tiny(), tmp_path / "model", RIGHT, WRONG)
    sampled, saved = tmp_path / "sampled", tmp_path / "saved"
    assert run(*analyze(model, data, sampled)).strip() == str(sampled / "index.html")
    run("eval", model, "--benchmark", "geometry3k", "--data", data, "--out", tmp_path / "eval")
    file = tmp_path / "eval" / "geometry3k-test.jsonl"
    run(*analyze(model, data, saved, "--replies", file))

    assert read_lines(sampled / "replies.jsonl") == read_lines(file)
    assert rows(sampled, "tokens") == rows(saved, "tokens")
    verdicts = [response["correct"] for response in rows(saved, "replies")]
    assert verdicts == [token["text"] == RIGHT for token in rows(saved, "tokens", position=0)]
    assert len(verdicts) == 48 and set(verdicts) == {True, False}
    assert "Right (n = 6)" in figure(saved, "vs_top") and "Too little data" in figure(saved, "shift")
    versions = [pq.read_schema(table).metadata[b"verl_pepo_analysis_version"] for table in saved.glob("*.parquet")]
    assert versions == [b"1"] * 4

    record = json.loads(file.with_name("eval.json").read_text())
    record["benchmarks"][file.stem]["settings"]["processor_kwargs"] = {"do_resize": False}
    file.with_name("eval.json").write_text(json.dumps(record))
    assert """--processor-kwargs '{"do_resize": false}'""" in refusal(
        *analyze(model, data, tmp_path / "other", "--replies", file)
    )


def test_saved_responses_are_measured_in_the_tokens_that_were_sampled(tiny, data, tmp_path):
    sampling = "--limit", 1, "--samples", 2, "--max-tokens", 12
    run("eval", tiny(), "--benchmark", "geometry3k", "--data", data, "--out", tmp_path / "eval", *sampling)
    saved = read_lines(file := tmp_path / "eval/geometry3k-test.jsonl")
    assert any("\ufffd" in response["response"] for response in saved)  # so the text does not give the ids back
    run(*analyze(tiny(), data, tmp_path / "out", "--replies", file))
    measured = [token["token_id"] for token in rows(tmp_path / "out", "tokens")]
    assert measured == [token for response in saved for token in response["token_ids"]]


def test_responses_from_elsewhere(tiny, data, tmp_path):
    responses = [
        {"id": "q1", "response": "<|image_pad|>∠\ud83d", "tokens": 2},
        {"id": "q0", "response": RIGHT, "truncated": True},
        {"id": "q1", "response": "", "correct": True},
        {"id": "q2", "response": "past the limit"},
    ]
    out = tmp_path / "out"
    run(*analyze(tiny(), data, out, "--replies", write_lines(tmp_path / "replies.jsonl", responses), "--limit", 2))
    found = [
        (response["id"], response["sample"], response["correct"], response["tokens"])
        for response in rows(out, "replies")
    ]
    assert found == [("q0", 0, True, 3), ("q1", 0, False, 20), ("q1", 1, True, 1)]
    texts = [token["text"] for token in rows(out, "tokens", id="q1", sample=0)]
    assert texts == [*"<|image_pad|>", "∠", "", "", "\ufffd", "", "", "<|im_end|>"]
    assert "1 came to another length" in (out / "index.html").read_text()


def test_questions_without_images_give_a_report_that_says_so(tiny, tmp_path):
    data = prepared(tmp_path / "text.parquet", [Row("sum", "What is 1 + 2?", [], "3")])
    run(*analyze(tiny(), data, tmp_path / "out", "--max-tokens", 2))
    assert ["Too little data" in file.read_text() for file in (tmp_path / "out" / "figures").iterdir()] == [True] * 6
    assert "Responses without an image or a video (8)" in (tmp_path / "out" / "index.html").read_text()


def test_a_run_brings_its_own_settings(data, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "runs" / "stored" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    record["config"]["algorithm"]["pepo"] |= {"alpha": 0.3, "temperature": 1.8, "first_layer": 0}
    record["config"]["data"]["max_response_length"] = 3
    record["config"]["actor_rollout_ref"]["rollout"]["temperature"] = 0.01
    (tmp_path / "run" / "run.json").write_text(json.dumps(record))

    out = tmp_path / "out"
    run(*analyze(tmp_path / "run", data, out, "--limit", 1, "algorithm.pepo.alpha=0.7"))
    assert settings(out)["pepo"].items() >= {"alpha": 0.7, "temperature": 1.8, "first_layer": 0}.items()
    assert max(response["tokens"] for response in rows(out, "replies")) == 3
    assert max(token["entropy"] for token in rows(out, "tokens")) < 4  # near 5.6 at temperature 1
    assert not list(out.glob(".merged*"))


def test_a_diverged_model_is_named_and_the_folder_stays_usable(tiny, data, tmp_path):
    model, processor = load(tiny())
    torch.nn.init.constant_(model.get_decoder().norm.weight, torch.nan)
    for part in (model, processor):
        part.save_pretrained(tmp_path / "model")
    file = write_lines(tmp_path / "replies.jsonl", [{"id": "q0", "response": "1"}])
    for source in (["--limit", 1], ["--replies", file]):
        assert "not finite" in refusal(*analyze(tmp_path / "model", data, tmp_path / "out", *source))


def test_a_used_folder_is_left_alone(tiny, data, tmp_path):
    (page := tmp_path / "index.html").write_text("mine")
    for out in (tmp_path, page):
        assert "is not an empty folder" in refusal(*analyze(tiny(), data, out))
    assert "Cannot write" in refusal(*analyze(tiny(), data, page / "below"))
    assert list(tmp_path.iterdir()) == [page] and page.read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--samples", 0], "Give 1 or more"),
        (["--replies", "any.jsonl", "--max-tokens", 9], "--max-tokens has no effect with --replies"),
        (["--replies", "any.jsonl", "--tools", "zoom"], "--tools has no effect with --replies"),
        (["--tools", "zoom", "algorithm=vppo"], "takes no responses with tools"),
        (["--replies", "missing.jsonl"], "missing.jsonl is not a file"),
        (["--data", "missing.parquet"], "missing.parquet is not a file"),
        (["--data", __file__], "as Parquet"),
        (["--max-tokens", 9000], "do not fit"),
        (["alpha=1"], "algorithm.pepo.NAME=VALUE"),
        (["algorithm.pepo.strength=0.5"], "has no option algorithm.pepo.strength"),
        (["algorithm=papo_grpo"], "no token weights to show"),
        (["algorithm=vppo", "algorithm.pepo.alpha=1"], "no effect on the weights of vppo"),
        (["algorithm.pepo.alpha"], "does not give one value"),
        (["algorithm.pepo.alpha=0,5"], "does not give one value"),
        (["algorithm.pepo.temperature=0"], "must be greater than 0"),
        (["algorithm.pepo.last_layer=4"], "at most 3"),
        (["algorithm.pepo.fusion=additive", "algorithm.pepo.alpha=1"], "alpha has no effect"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(arguments, message, tiny, data, tmp_path):
    assert message in refusal(*analyze(tiny(), data, tmp_path / "out", *arguments))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ({"response": "1"}, "line 1: there is no column 'id'"),
        ({"id": "x", "response": "1"}, "has no question with the id 'x'"),
        ({"id": "q0", "response": "1", "answer": "5"}, "the answer is '5'"),
        ({"id": "q0", "response": None}, "null, not text"),
        ({"id": "q0", "response": "1", "correct": "no"}, "correct is 'no'"),
        ({"id": "q0", "response": "1" * 9000}, "has 9001 tokens"),
        ({"id": "q5", "response": "1"}, "no response to the first 1"),
    ],
)
def test_a_bad_saved_response_is_named(response, message, tiny, data, tmp_path):
    file = write_lines(tmp_path / "replies.jsonl", [response])
    assert message in refusal(*analyze(tiny(), data, tmp_path / "out", "--replies", file, "--limit", 1))


@pytest.mark.parametrize("module", ["cli", "analysis.report.samples"])
def test_it_imports_nothing_heavy(module):
    code = f"import sys, verl_pepo.{module}; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "torch", "transformers", "verl_pepo.trainer", "verl_pepo.demo"} & set(modules)


@pytest.mark.parametrize(
    ("algorithm", "overrides", "shown"),
    [
        ({"adv_estimator": "high_entropy"}, [], "high_entropy"),
        ({"adv_estimator": "high_entropy"}, ["algorithm.pepo.alpha=1"], "PEPO"),
        ({"adv_estimator": "vppo"}, ["algorithm.pepo.last_layer=2"], "vppo"),
        ({"adv_estimator": "sft"}, [], "PEPO"),
        ({"adv_estimator": "grpo", "method": "downloaded.py"}, ["algorithm=pepo_grpo"], "PEPO"),
        ({"adv_estimator": "grpo", "method": "downloaded.py"}, [], None),
    ],
)
def test_whose_weights_an_exported_model_shows(tmp_path, algorithm, overrides, shown):
    (tmp_path / "verl_pepo.json").write_text(json.dumps({"format_version": 1, "config": {"algorithm": algorithm}}))
    options, model = AnalyzeOptions(overrides=overrides), Model(str(tmp_path))
    if shown:
        assert options.method(model).source == shown
    else:
        with pytest.raises(UserError, match=r"Add algorithm\.method=FILE"):
            options.method(model)
