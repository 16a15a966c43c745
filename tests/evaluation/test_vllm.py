import subprocess
import sys

import pytest

from tests.evaluation.checkpoints import LORA, trained
from tests.evaluation.helpers import parrot, prepared, questions, read_lines, run, varied_questions
from tests.workers.actor_step import ACTOR

pytestmark = pytest.mark.vllm


def on_vllm(*arguments):
    """In a process of its own, since vLLM keeps global state."""
    command = [sys.executable, "-m", "verl_pepo", *map(str, arguments), "--backend", "vllm"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.parametrize(
    ("family", "overrides"),
    [
        *(("qwen2_5_vl", LORA), ("qwen3_vl", ()), ("internvl", ())),
        *(
            pytest.param(family, (), marks=pytest.mark.slow)
            for family in ("qwen2_vl", "idefics3", "smolvlm", "gemma3", "llava_onevision")
        ),
    ],
)
def test_exported_checkpoint_gives_the_same_greedy_responses_on_both_backends(family, overrides, tiny, tmp_path):
    policy = trained(tiny(family), tmp_path / "run", *overrides)
    data = prepared(tmp_path / "test.parquet", varied_questions())
    command = "eval", policy.folder, "--benchmark", "custom", "--data", data, "--max-tokens", 12, "--out"
    assert on_vllm(*command, tmp_path / "vllm") == run(*command, tmp_path / "transformers")
    assert read_lines(tmp_path / "vllm/custom-test.jsonl") == read_lines(tmp_path / "transformers/custom-test.jsonl")


def test_in_bfloat16_vllm_applies_the_adapter_itself(tiny, tmp_path):
    policy = trained(tiny(), tmp_path / "run", *LORA, f"{ACTOR}.optim.lr=3.0", ranks=1)
    data = prepared(tmp_path / "test.parquet", varied_questions())
    options = "--benchmark", "custom", "--data", data, "--max-tokens", 2, "--dtype", "bfloat16", "--out"
    on_vllm("eval", policy.folder, *options, tmp_path / "vllm")
    run("eval", policy.folder, *options, tmp_path / "transformers")
    run("eval", tiny(), *options, tmp_path / "base")
    found, wanted, base = (read_lines(tmp_path / out / "custom-test.jsonl") for out in ("vllm", "transformers", "base"))
    assert found == wanted != base


def test_resumed_sampling_draws_the_same_responses(tiny, tmp_path):
    model = parrot(tiny(), tmp_path / "model", "<answer>A</answer>", "<answer>B</answer>")
    data = prepared(tmp_path / "test.parquet", questions(*"ABAB"), "logicvista")
    command = "eval", model, "--benchmark", "logicvista", "--data", data, "--out", tmp_path / "out"
    printed, file = on_vllm(*command), tmp_path / "out/logicvista-test.jsonl"
    rows = read_lines(file)
    assert 8 < sum(row["correct"] for row in rows) < 24
    assert not any(row["truncated"] for row in rows)

    file.write_bytes(file.read_bytes()[:1000])
    assert on_vllm(*command, "--batch-size", 5) == printed
    assert read_lines(file) == rows
