"""PEPO on Megatron through Ray, the driver and vLLM, in bfloat16: three steps, then a resumed third."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from tests.evaluation import helpers
from tests.megatron_engine.launcher import train
from tests.megatron_engine.models import save_splittable
from tests.megatron_engine.step import sizes
from tests.runs import checks
from tests.tiny_models import load

pytestmark = pytest.mark.megatron

SETUPS = (
    pytest.param(("qwen3_vl", 1), id="Qwen3-VL on one rank"),
    pytest.param(("qwen2_5_vl", 2), id="Qwen2.5-VL split over two", marks=pytest.mark.slow),
)
LAUNCHES = ("first", pytest.param("resumed", marks=pytest.mark.slow))


@pytest.fixture(scope="module", params=SETUPS)
def policy(request, tiny, tmp_path_factory):
    family, ranks = request.param
    options = (*sizes(ranks, 1), f"trainer.n_gpus_per_node={ranks}", "trainer.save_freq=2", "data.train_batch_size=1")
    return SimpleNamespace(base=save_splittable(tiny(family), tmp_path_factory.mktemp(family)), options=options)


@pytest.fixture(scope="module")
def first(policy, tmp_path_factory):
    return train(tmp_path_factory.mktemp("first"), policy.base, *policy.options)


@pytest.fixture(scope="module")
def resumed(policy, first, tmp_path_factory):
    resume = "trainer.resume_mode=resume_path", f"trainer.resume_from_path={first.folder / 'global_step_2'}"
    return train(tmp_path_factory.mktemp("resumed"), policy.base, *policy.options, *resume)


@pytest.fixture(params=LAUNCHES)
def run(request, policy):
    return request.getfixturevalue(request.param)


@torch.no_grad()
def largest_errors(rows, model_folder):
    """Of VS and of the log-probs at the driver, against a plain forward pass in float32."""
    model, _ = load(model_folder)
    wanted = [plain.forward(model, row["prompts"].tolist(), row["responses"].tolist(), row["pixels"]) for row in rows]
    return tuple(
        max(float((row[column] - getattr(want, name)).abs().max()) for row, want in zip(rows, wanted, strict=True))
        for column, name in (("visual_similarity", "similarity"), ("old_log_probs", "log_probs"))
    )


def test_the_signals_at_the_driver_are_those_of_a_plain_forward(policy, first):
    rows = first.batch(1)
    assert any(row["pixels"] for row in rows)
    similarity, log_probs = largest_errors(rows, policy.base)
    assert similarity < 5e-3 and log_probs < 0.05


def test_the_update_gets_the_papers_advantages(run):
    step = min(run.steps)
    checks.assert_advantages_follow_the_paper(run, step, strength=step / 3)


def test_vllm_follows_the_actor_and_the_reference_does_not(run):
    """veRL bars vLLM from the ids that the tokenizer lacks, which scales up its probabilities on these models.

    So they are compared by correlation. Weights that are one step apart give less than 0.98.
    """
    assert min(run.series("actor/grad_norm")) > 0
    assert min(run.series("training/rollout_actor_probs_pearson_corr")) > 0.999
    for step, divergence in zip(run.steps, run.series("actor/kl_loss"), strict=True):
        assert divergence < 1e-6 if step == 1 else divergence > 1e-3


@pytest.mark.slow
def test_the_resumed_run_goes_on_with_the_data_and_the_schedules(first, resumed):
    assert list(resumed.steps) == [3]
    prompts = [{tuple(row["prompts"].tolist()) for row in first.batch(step)} for step in (1, 2, 3)]
    assert {tuple(row["prompts"].tolist()) for row in resumed.batch(3)} == prompts[2] not in prompts[:2]
    cosine = [1e-3 * (1 + math.cos(math.pi * step / 3)) / 2 for step in (1, 2, 3, 3)]
    assert_close(first.series("actor/lr") + resumed.series("actor/lr"), cosine, atol=1e-9, rtol=0)


def test_the_third_steps_actor_is_the_export_of_the_second(policy, first, run, tmp_path):
    helpers.run("export", first.folder / "global_step_2", "--out", tmp_path / "model")
    similarity, log_probs = largest_errors(run.batch(3), tmp_path / "model")
    assert similarity < 5e-3 and log_probs < 0.05
    assert largest_errors(run.batch(3), policy.base)[1] > 0.2


def test_eval_takes_the_runs_folder(run, tmp_path):
    data = run.folder.parent / "data/test.parquet"
    helpers.run("eval", run.folder, "--benchmark", "custom", "--data", data, "--out", tmp_path, "--max-tokens", 4)
    assert len(helpers.read_lines(tmp_path / "custom-test.jsonl")) == 4


def test_the_run_keeps_to_loopback_and_leaves_no_process(run):
    assert run.addresses == {"127.0.0.1"} and not run.left_behind
