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


@pytest.fixture(scope="module", params=SETUPS)
def runs(request, tiny, tmp_path_factory):
    family, ranks = request.param
    base = save_splittable(tiny(family), tmp_path_factory.mktemp(family))
    options = (*sizes(ranks, 1), f"trainer.n_gpus_per_node={ranks}", "trainer.save_freq=2", "data.train_batch_size=1")
    first = train(tmp_path_factory.mktemp("first"), base, *options)
    resume = "trainer.resume_mode=resume_path", f"trainer.resume_from_path={first.folder / 'global_step_2'}"
    return SimpleNamespace(
        base=base, first=first, resumed=train(tmp_path_factory.mktemp("resumed"), base, *options, *resume)
    )


@torch.no_grad()
def largest_errors(rows, model_folder):
    """Of VS and of the log-probs at the driver, against a plain forward pass in float32."""
    model, _ = load(model_folder)
    wanted = [plain.forward(model, row["prompts"].tolist(), row["responses"].tolist(), row["pixels"]) for row in rows]
    return tuple(
        max(float((row[column] - getattr(want, name)).abs().max()) for row, want in zip(rows, wanted, strict=True))
        for column, name in (("visual_similarity", "similarity"), ("old_log_probs", "log_probs"))
    )


def test_the_signals_at_the_driver_are_those_of_a_plain_forward(runs):
    rows = runs.first.batch(1)
    assert any(row["pixels"] for row in rows)
    similarity, log_probs = largest_errors(rows, runs.base)
    assert similarity < 5e-3 and log_probs < 0.05


def test_the_update_gets_the_papers_advantages(runs):
    checks.assert_advantages_follow_the_paper(runs.first, 1, strength=1 / 3)
    checks.assert_advantages_follow_the_paper(runs.resumed, 3, strength=1)


def test_vllm_follows_the_actor_and_the_reference_does_not(runs):
    """veRL bars vLLM from the ids that the tokenizer lacks, which scales up its probabilities on these models.

    So they are compared by correlation. Weights that are one step apart give less than 0.98.
    """
    for run in (runs.first, runs.resumed):
        assert min(run.series("actor/grad_norm")) > 0
        assert min(run.series("training/rollout_actor_probs_pearson_corr")) > 0.999
    first, *later = runs.first.series("actor/kl_loss") + runs.resumed.series("actor/kl_loss")
    assert first < 1e-6 and min(later) > 1e-3


def test_the_resumed_run_goes_on_with_the_data_and_the_schedules(runs):
    assert list(runs.resumed.steps) == [3]
    prompts = [{tuple(row["prompts"].tolist()) for row in runs.first.batch(step)} for step in (1, 2, 3)]
    assert {tuple(row["prompts"].tolist()) for row in runs.resumed.batch(3)} == prompts[2] not in prompts[:2]
    cosine = [1e-3 * (1 + math.cos(math.pi * step / 3)) / 2 for step in (1, 2, 3, 3)]
    assert_close(runs.first.series("actor/lr") + runs.resumed.series("actor/lr"), cosine, atol=1e-9, rtol=0)


def test_the_resumed_actor_is_the_exported_checkpoint(runs, tmp_path):
    helpers.run("export", runs.first.folder / "global_step_2", "--out", tmp_path / "model")
    similarity, log_probs = largest_errors(runs.resumed.batch(3), tmp_path / "model")
    assert similarity < 5e-3 and log_probs < 0.05
    assert largest_errors(runs.resumed.batch(3), runs.base)[1] > 0.2


def test_eval_takes_the_runs_folder(runs, tmp_path):
    data = runs.resumed.folder.parent / "data/test.parquet"
    helpers.run(
        "eval", runs.resumed.folder, "--benchmark", "custom", "--data", data, "--out", tmp_path, "--max-tokens", 4
    )
    assert len(helpers.read_lines(tmp_path / "custom-test.jsonl")) == 4


def test_the_runs_keep_to_loopback_and_leave_no_process(runs):
    for run in (runs.first, runs.resumed):
        assert run.addresses == {"127.0.0.1"} and not run.left_behind
