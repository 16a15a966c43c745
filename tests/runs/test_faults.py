"""A fault ends the job with its cause, within the two minutes that the launcher allows, and leaves no process."""

import math

import pytest

from tests.runs.launcher import train

ENDLESS = "trainer.total_training_steps=999"


@pytest.mark.parametrize(
    ("title", "role"),
    [
        ("WorkerDict", "actor"),
        pytest.param("AgentLoopWorker", "rollout", marks=pytest.mark.slow),
        pytest.param("RewardLoopWorker", "reward", marks=pytest.mark.slow),
    ],
)
def test_a_killed_worker(tiny, tmp_path, title, role):
    def kill_it(processes):
        next(process for process in processes if process.cmdline()[0].startswith(f"ray::{title}")).kill()

    run = train(tmp_path, tiny(), ENDLESS, once="batch_1.pt", then=kill_it, succeeds=False)
    assert f"the {role}" in run.error and "worker died" in run.error and not run.left_behind


def test_a_reward_that_raises(tiny, tmp_path):
    run = train(tmp_path, tiny(), "reward.custom_reward_function.name=raises", once="metrics.jsonl", succeeds=False)
    assert "KeyError: 'no such column'" in run.error and not run.left_behind


def test_a_nan_gradient_is_skipped_aloud_and_a_raising_rank_ends_the_job(tiny, tmp_path):
    fault = {"FAULT": "a_nan_gradient_then_rank_1_raises"}
    run = train(tmp_path, tiny(), "trainer.n_gpus_per_node=2", env=fault, once="batch_2.pt", succeeds=False)

    assert "Step 1: the gradient is not finite" in run.log
    assert math.isfinite(run.steps[2]["actor/grad_norm"]) and run.steps[2]["actor/kl_loss"] < 1e-8
    assert "out of memory on rank 1" in run.error and not run.left_behind
