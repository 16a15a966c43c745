"""Runs whose responses call tools."""

import json
from itertools import groupby

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from tests.evaluation.helpers import prepared, read_lines
from tests.evaluation.helpers import run as command
from tests.runs import checks
from tests.runs.launcher import ROOT, launch, train
from tests.tiny_models import load
from tests.tools.scripted import FAULTY, call, caller
from tests.videos import video_rows

ANSWERS = "<think>a</think><answer>1</answer>", "<think>b</think><answer>2</answer>"
ZOOMS = call("zoom", box=[0, 0, 500, 1000]), call("zoom", box=[0, 0, 1000, 400])
FAULTS = {
    "malformed": "<tool_call>zoom</tool_call>",
    "unknown_tool": call("crop"),
    "raised": call("act", how="exit"),
    "timed_out": call("act", how="spin"),
    "bad_result": call("act", how="video"),
}
SAYS_THE_ANSWER = call("act", how=f"say {ANSWERS[0].encode().hex()}")
OPTIONS = (
    f"tools=[zoom,{FAULTY}]",
    "data.max_prompt_length=2000",
    "data.max_response_length=500",
    "actor_rollout_ref.rollout.n=8",
    "actor_rollout_ref.rollout.multi_turn.max_assistant_turns=3",
    "actor_rollout_ref.actor.optim.lr=1e-5",
    "reward.custom_reward_function.path=pkg://verl_pepo.rewards.tasks",
    "reward.custom_reward_function.name=geometry",
    "trainer.total_training_steps=2",
)


def with_videos(folder):
    return f"data.train_files={prepared(folder / 'videos.parquet', video_rows(), 'generated')}"


def written_turns(row, tokenizer):
    runs = groupby(zip(row["response_mask"].tolist(), row["responses"].tolist(), strict=True), lambda pair: pair[0])
    return [tokenizer.decode([token for _, token in run], skip_special_tokens=True) for written, run in runs if written]


def test_a_run_with_zoom_and_every_fault_and_its_evaluation(tiny, tmp_path):
    model = caller(tiny(), tmp_path / "model", *ANSWERS, *ZOOMS, *FAULTS.values(), SAYS_THE_ANSWER)
    run = train(
        tmp_path, model, *OPTIONS, with_videos(tmp_path), "tool_limits.seconds=2", "trainer.shaded_replies_freq=1"
    )
    network, processor = load(model)

    for step, metrics in run.steps.items():
        rows = run.batch(step)
        turns = [written_turns(row, processor.tokenizer) for row in rows]
        answered = [turn for own in turns for turn in own[:-1]]
        for fault, turn in FAULTS.items():
            assert metrics[f"tools/{fault}"] == answered.count(turn) / len(rows)
        assert metrics["tools/turn_limit"] == sum(own[-1] not in ANSWERS for own in turns) / len(rows)
        assert metrics["tools/images"] + metrics["tools/bad_arguments"] == sum(map(answered.count, ZOOMS)) / len(rows)
        for row, own in zip(rows, turns, strict=True):
            assert float(row["rm_scores"].sum()) == dict(zip(ANSWERS, (2, 1), strict=True)).get(own[-1], 0)
            assert '"name": "zoom"' in processor.decode(row["prompts"])
            assert not row["advantages"][row["response_mask"] == 0].any()
    for name in (*FAULTS, "bad_arguments", "turn_limit", "images"):
        assert sum(run.series(f"tools/{name}")) > 0
    for row in run.batch(1):
        with torch.no_grad():
            want = plain.forward(network, row["prompts"].tolist(), row["responses"].tolist(), row["pixels"])
        written = row["response_mask"].bool()
        assert_close(row["old_log_probs"][written], want.log_probs[written], atol=1e-3, rtol=0)
        assert_close(row["visual_similarity"][written], want.similarity[written], atol=1e-4, rtol=0)
    checks.assert_trains_with_the_rollout_in_step(run)
    assert checks.shaded_questions(run.folder / "shaded_replies" / "step_1.html")
    assert "tool calls" in run.log and "The tool act failed" in run.log and not run.left_behind

    data = "--benchmark", "custom", "--data", tmp_path / "data" / "test.parquet"
    command("eval", run.folder, *data, "--temperature", 1, "--samples", 2, "--out", tmp_path / "eval")
    settings = json.loads((tmp_path / "eval" / "eval.json").read_text())["benchmarks"]["custom-test"]["settings"]
    assert settings["tools"].items() >= {"names": ["zoom", "act"], "turns": 3, "seconds": 2}.items()
    assert any(len(row["tool_use"]["turns"]) > 1 for row in read_lines(tmp_path / "eval" / "custom-test.jsonl"))


@pytest.mark.slow
@pytest.mark.vllm
@pytest.mark.parametrize("family", ["qwen2_5_vl", "smolvlm"])
def test_vllm_sees_the_returned_images_as_the_actor_does(tiny, tmp_path, family):
    model = caller(tiny(family), tmp_path / "model", *ANSWERS, *ZOOMS)
    run = train(tmp_path, model, *OPTIONS, with_videos(tmp_path), "actor_rollout_ref.rollout.name=vllm")
    assert min(run.series("tools/images")) > 0
    checks.assert_trains_with_the_rollout_in_step(run)


@pytest.mark.slow
def test_the_example_learns_where_to_zoom(tmp_path):
    run = launch(tmp_path / "zoom", [str(ROOT / "examples" / "zoom.py"), "--out", str(tmp_path / "zoom")])
    before, after, without = json.loads((run.folder / "summary.json").read_text()).values()
    assert after > 0.8 and before < 0.5 and without < 0.35
