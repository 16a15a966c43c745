import json
import shutil
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from safetensors.torch import load_file, save_file

from tests.evaluation.helpers import (
    image,
    parrot,
    prepared,
    questions,
    read_lines,
    refusal,
    run,
    table,
    varied_questions,
)
from tests.tiny_models import FAMILIES, load
from verl_pepo.checkpoints.model import Model
from verl_pepo.cli import main
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.evaluation.benchmarks import PROTOCOLS, SUITES, Benchmark
from verl_pepo.evaluation.questions import read_items
from verl_pepo.rewards import tasks
from verl_pepo.rewards.rules import RULES
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend
from verl_pepo.storage import locked

A, B = (f"<think>hm</think><answer>{letter}</answer>" for letter in "AB")


@pytest.fixture(scope="module")
def coin(tiny, tmp_path_factory):
    return parrot(tiny(), tmp_path_factory.mktemp("coin"), A, B)


@pytest.fixture
def command(coin, tmp_path, monkeypatch):
    """Evaluates five questions with eight samples each, from the default place."""
    monkeypatch.chdir(tmp_path)
    prepared(tmp_path / "data/logicvista/test.parquet", questions(*"ABABC"), "logicvista")
    return "eval", coin, "--benchmark", "logicvista", "--out", "out"


def test_average_of_eight_samples_with_every_response_saved(command, tmp_path):
    printed = table(run(*command))
    rows = read_lines(tmp_path / "out/logicvista-test.jsonl")
    assert [(row["id"], row["sample"]) for row in rows] == [(f"q{at}", n) for at in range(5) for n in range(8)]
    assert 10 < sum(row["response"] == A for row in rows) < 30
    assert len({tuple(row["response"] for row in rows[at : at + 8]) for at in range(0, 40, 8)}) > 1
    right = [f">{row['answer']}<" in row["response"] for row in rows]
    assert [row["correct"] for row in rows] == right
    assert printed["logicvista-test"][:3] == ["5", "40", f"{100 * sum(right) / 40:.2f}"]
    result = json.loads((tmp_path / "out/eval.json").read_text())["benchmarks"]["logicvista-test"]["result"]
    assert result["interval"][0] < result["accuracy"] == 100 * sum(right) / 40 < result["interval"][1]
    regraded = run("score", "out/logicvista-test.jsonl", "--benchmark", "logicvista")
    assert table(regraded)["logicvista"] == printed["logicvista-test"]


def test_interrupted_run_resumes_to_the_same_responses(command, tmp_path, monkeypatch):
    whole = run(*command, "--out", "whole")
    asked, sample = [], Backend.sample

    def interrupted_once(self, requests, protocol):
        asked.append(len(requests))
        if len(asked) == 3:
            raise KeyboardInterrupt
        return sample(self, requests, protocol)

    monkeypatch.setattr(Backend, "sample", interrupted_once)
    assert main([*map(str, command), "--batch-size", "6"]) == 130
    file = tmp_path / "out/logicvista-test.jsonl"
    assert "no verdict" in refusal("compare", "whole", "out")
    file.write_bytes(file.read_bytes()[:-20])
    assert run(*command, "--batch-size", 100) == whole
    assert run(*command) == whole
    assert asked == [6, 6, 6, 40 - 11]
    assert file.read_bytes() == (tmp_path / "whole/logicvista-test.jsonl").read_bytes()


def test_limit_can_be_lifted_and_lowering_it_loses_nothing(command, tmp_path):
    first = run(*command, "--limit", 2)
    assert table(first)["logicvista-test"][:2] == ["2", "16"]
    assert table(run(*command))["logicvista-test"][:2] == ["5", "40"]
    assert run(*command, "--limit", 2) == first
    assert len(read_lines(tmp_path / "out/logicvista-test.jsonl")) == 40


def test_protocol_options_change_the_responses(command, tmp_path):
    def responses(out, *options):
        printed = run(*command, "--out", out, *options)
        return [row["response"] for row in read_lines(tmp_path / out / "logicvista-test.jsonl")], printed

    assert responses("seed0")[0] != responses("seed1", "--seed", 1)[0]
    assert len(responses("three", "--samples", 3)[0]) == 15
    greedy, printed = responses("greedy", "--temperature", 0)
    assert greedy == [A] * 5 and "token limit" not in printed
    assert "40 of 40 responses reached the token limit" in responses("short", "--max-tokens", 1)[1]


def test_other_settings_data_or_weights_never_mix_with_saved_responses(command, coin, tiny, tmp_path):
    printed = run(*command)
    saved = {file: file.read_bytes() for file in (tmp_path / "out").glob("*.json*")}
    assert "seed was 0, now 1" in refusal(*command, "--seed", 1)
    assert "dtype was float32, now bfloat16" in refusal(*command, "--dtype", "bfloat16")
    assert "other weights" in refusal("eval", tiny(), *command[2:])
    other = prepared(tmp_path / "other.parquet", questions(*"BBBBB"), "logicvista")
    assert "other.parquet is not that of data/logicvista" in refusal(*command, "--data", other)
    with locked(tmp_path / "out"):
        assert "Another run" in refusal(*command)
    assert saved == {file: file.read_bytes() for file in saved}
    assert run("eval", shutil.copytree(coin, tmp_path / "moved"), *command[2:]) == printed

    (tmp_path / "out/eval.json").unlink()
    assert "does not say how it was sampled" in refusal(*command)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("chat_template.jinja", "chat template"),
        ("processor_config.json", "processor config"),
        ("tokenizer_config.json", "tokenizer"),
        ("generation_config.json", "config"),
    ],
)
def test_responses_of_a_model_whose_other_files_have_changed_are_not_kept(command, coin, tmp_path, name, part):
    model = shutil.copytree(coin, tmp_path / "model")
    run("eval", model, *command[2:], "--limit", 1)
    (model / "README.md").write_text("Notes.")
    run("eval", model, *command[2:], "--limit", 1)
    with (model / name).open("a") as file:
        file.write(" ")
    assert f"({part}: the content of {model} has changed)" in refusal("eval", model, *command[2:])


def test_a_trained_model_gets_its_runs_response_limit(command, coin, tmp_path, capsys):
    model = shutil.copytree(coin, tmp_path / "model")
    (model / "verl_pepo.json").write_text('{"format_version": 1, "config": {"data": {"max_response_length": 1}}}')
    assert "40 of 40 responses reached the token limit" in run("eval", model, *command[2:])
    assert "at most 1 tokens, as in the run" in capsys.readouterr().err
    assert "token limit" not in run("eval", model, *command[2:], "--out", "longer", "--max-tokens", 9)


@pytest.mark.parametrize("suite", SUITES)
def test_suite_follows_the_papers_protocol(suite, coin, tmp_path):
    benchmarks = [Benchmark.named(name) for name in SUITES[suite]]
    for benchmark in benchmarks:
        dataset, split = benchmark.dataset, benchmark.split
        place = dataset.replace("_", "/", 1) if dataset.startswith("papo_") else f"{dataset}/{split}"
        rows = questions("[[1, 2, 30, 40]]" if suite == "grounding" else "A", width=70, height=50)
        prepared(tmp_path / f"{place}.parquet", rows, dataset)
    printed = table(run("eval", coin, "--suite", suite, "--data", tmp_path, "--out", tmp_path / "out"))

    *rows, average = printed.values()
    assert list(printed) == [*(benchmark.name for benchmark in benchmarks), "average"]
    assert float(average[2]) == pytest.approx(sum(float(row[2]) for row in rows) / len(rows), abs=0.01)
    expected = {"geometry": (8, 1, 1024), "virl39k": (8, 1, 2048)}.get(suite, (1, 0, 512))
    for entry in json.loads((tmp_path / "out/eval.json").read_text())["benchmarks"].values():
        assert tuple(entry["settings"][name] for name in ("samples", "temperature", "max_tokens")) == expected


def test_every_graded_dataset_has_a_protocol():
    assert PROTOCOLS.keys() == {*RULES, "custom"}


@pytest.mark.parametrize(
    ("family", "box"),
    [("qwen2_5_vl", [0, 0, 154, 70]), ("qwen3_vl", [0, 0, 500, 500]), ("internvl", [0, 0, 500, 500])],
)
def test_boxes_are_mapped_as_in_training_and_regraded_without_the_model(family, box, tiny, tmp_path):
    response = f'<think>there</think><answer>{{"bbox_2d": {box}}}</answer>'
    model = parrot(tiny(family), tmp_path / "model", response)
    size = {"width": 600, "height": 320}  # the tiny Qwen2.5-VL sees 308x140
    row = Row("corner", "<image>Where?", [image(600, 320)], "[[0, 0, 300, 160]]", size)
    data = prepared(tmp_path / "val.parquet", [row], "refcoco")
    run("eval", model, "--benchmark", "refcoco", "--data", data, "--out", tmp_path / "out")

    file = tmp_path / "out/refcoco-val.jsonl"
    frame = {"model": str(model), "coordinates": Prompter(Model.find(str(model))).coordinates.kind}
    reward = tasks.grounding(response, row.answer, extra_info={"details": size}, **frame)
    assert read_lines(file)[0]["iou"] == reward["iou"] == pytest.approx(1)
    assert table(run("score", file, "--benchmark", "refcoco"))["refcoco"][2] == "100.00"
    assert table(run("score", file, "--benchmark", "refcoco", "--coordinates", "pixels"))["refcoco"][2] == "0.00"
    if family == "qwen2_5_vl":
        resized = ("score", file, "--benchmark", "refcoco", "--coordinates", "resized", "--model", model)
        assert table(run(*resized))["refcoco"][2] == "100.00"
        larger = json.dumps({"min_pixels": 784, "max_pixels": 10**6})
        assert table(run(*resized, "--processor-kwargs", larger))["refcoco"][2] == "0.00"


@pytest.mark.parametrize("family", FAMILIES)
def test_greedy_responses_are_those_of_plain_generate(family, tiny, tmp_path):
    data = prepared(tmp_path / "test.parquet", varied_questions())
    run("eval", tiny(family), "--benchmark", "custom", "--data", tmp_path, "--out", tmp_path / "out", "--max-tokens", 5)

    (model, processor), prompter = load(tiny(family)), Prompter(Model.find(str(tiny(family))))
    banned = [processor.image_token_id, *range(len(processor.tokenizer), model.config.text_config.vocab_size)]
    for item, row in zip(read_items(data, "custom"), read_lines(tmp_path / "out/custom-test.jsonl"), strict=True):
        text, images, *_ = prompter.render(item.messages)
        inputs = processor(text=[text], images=images or None, return_tensors="pt")
        tokens = model.generate(**inputs, max_new_tokens=5, do_sample=False, suppress_tokens=banned)
        assert row["response"] == processor.decode(tokens[0, inputs.input_ids.shape[1] :], skip_special_tokens=True)


def test_rule_regrades_what_is_saved(tiny, tmp_path):
    model = parrot(tiny(), tmp_path / "model", "<answer>2/4</answer>")
    data = prepared(tmp_path / "test.parquet", questions("1/2"), "geometry3k")
    command = "eval", model, "--benchmark", "geometry3k", "--data", data, "--out", tmp_path / "out"
    assert table(run(*command))["geometry3k-test"][2] == "100.00"
    assert table(run(*command, "--rule", "published"))["geometry3k-test"][2] == "0.00"


def test_repeated_ids_stay_separate_questions(coin, tmp_path):
    data = prepared(tmp_path / "test.parquet", questions("A") * 3)
    printed = run("eval", coin, "--benchmark", "custom", "--data", data, "--out", tmp_path / "out")
    assert table(printed)["custom-test"][:3] == ["3", "3", "100.00"]


def test_two_evaluations_compare(command, tiny, tmp_path, capsys):
    always_b = parrot(tiny(), tmp_path / "always-b", B)
    old = table(run(*command))["logicvista-test"][2]
    run("eval", always_b, *command[2:4], "--samples", 2)
    assert table(run("compare", "out", "runs/eval-always-b"))["logicvista-test"][:2] == [old, "40.00"]
    assert "samples was 8, now 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--benchmark", "mathvsita"], "There is no benchmark 'mathvsita'"),
        (["--benchmark", "mathvista"], "verl-pepo prepare mathvista --out data/mathvista"),
        (["--benchmark", "papo_counting"], "data/papo/counting.parquet does not exist"),
        (["--benchmark", "lisa:../x"], "has no split"),
        (["--benchmark", "lisa", "--data", "data/logicvista"], "one file for several benchmarks"),
        (["--temperature", 0, "--samples", 4], "would all be the same"),
        (["--temperature", 0, "--seed", 4], "--seed has no effect"),
        (["--temperature", "nan"], "--temperature must be a finite number"),
        (["--temperature", 0.001], "or 0.01 or more, not 0.001"),
        (["--limit", 0], "--limit must be greater than or equal to 1, not 0"),
        (["--vllm-kwargs", "{}", "--backend", "transformers"], "--vllm-kwargs has no effect"),
        (["--processor-kwargs", '{"max_patches": 2}'], "max_patches has no effect"),
        (["--processor-kwargs", '{"min_pixels": "a", "max_pixels": "b"}'], "--processor-kwargs"),
        (["--max-tokens", 8190], "row q0: a prompt of"),
        (["--out", "data/logicvista/test.parquet"], "Cannot write to"),
    ],
)
def test_mistake_is_named_and_does_not_block_the_next_try(options, message, command):
    assert message in refusal(*command, *options)
    run(*command, "--limit", 1)


@pytest.mark.parametrize("command", [("eval", "--benchmark", "custom"), ("analyze", "--model")])
@pytest.mark.parametrize(
    ("missing", "message"), [("tokenizer.json", "has no vocabulary"), ("chat_template*", "has no chat template")]
)
def test_a_model_that_cannot_be_prompted_is_refused(command, missing, message, tiny, tmp_path):
    model = shutil.copytree(tiny("idefics3"), tmp_path / "model", ignore=shutil.ignore_patterns(missing))
    data = prepared(tmp_path / "test.parquet", questions("A"))
    assert f"{model} {message}" in refusal(*command, model, "--data", data, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_wrong_data_is_named(coin, tmp_path):
    def message(benchmark, file):
        return refusal("eval", coin, "--benchmark", benchmark, "--data", file, "--out", tmp_path / "out")

    file = tmp_path / "test.parquet"
    assert "holds rows of logicvista, not mathvista" in message(
        "mathvista", prepared(file, questions("A"), "logicvista")
    )
    assert "row q0: The answer 'A' is not a box" in message("lisa", prepared(file, questions("A", width=7, height=5)))
    assert "has no rows" in message("custom", prepared(file, []))
    pq.write_table(pa.table({"question": ["?"]}), file)
    assert "prepare custom" in message("custom", file)
    file.write_text("question,answer")
    assert "Cannot read" in message("custom", file)


def test_wrong_model_is_named(command, coin, tmp_path):
    def message(model):
        return refusal("eval", model, *command[2:])

    assert "does not exist" in message("data/model")
    assert "neither a model's config.json" in message("data")
    assert "Check the folder or hub id" in message("nobody/nothing")
    weights = shutil.copytree(coin, tmp_path / "model") / "model.safetensors"
    save_file({name: value.clone() for name, value in load_file(weights).items() if "norm" not in name}, weights)
    assert "weights, such as" in message("model")
    weights.write_bytes(b"cut short")
    assert "Cannot load the weights" in message("model")
    weights.unlink()
    assert "holds no weights" in message("model")


def test_model_is_found_by_hub_id_in_the_local_cache(command, coin, tmp_path, monkeypatch):
    repository = tmp_path / "cache/models--someone--coin"
    shutil.copytree(coin, repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text("a" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    assert run("eval", "someone/coin", *command[2:]) == run(*command, "--out", "local")
    assert run(*command) == run("eval", "someone/coin", *command[2:], "--out", "local")  # each resumes the other's


def test_help_and_score_do_not_import_torch(tmp_path):
    (tmp_path / "replies.jsonl").write_text('{"response": "1", "answer": "1"}')
    code = "import sys; from verl_pepo.cli import main; sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    command = [sys.executable, "-c", code, "score", tmp_path / "replies.jsonl", "--benchmark", "geometry3k"]
    subprocess.run(command, check=True, capture_output=True)
