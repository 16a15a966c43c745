"""A fault ends the job with its cause, within the two minutes that the launcher allows, and leaves no process."""

import math
import signal

import pytest
import torch

from tests.runs.launcher import kill, train

pytestmark = pytest.mark.slow
ENDLESS = "trainer.total_training_steps=999"


@pytest.mark.parametrize(
    ("title", "role"), [("AgentLoopWorker", "rollout"), ("RewardLoopWorker", "reward"), ("WorkerDict", "actor")]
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
    run = train(tmp_path, tiny(), "trainer.n_gpus_per_node=2", env=fault, once="batch_3.pt", succeeds=False)

    assert "Step 1: the gradient is not finite" in run.log
    assert math.isfinite(run.steps[2]["actor/grad_norm"]) and run.steps[2]["actor/kl_loss"] < 1e-8
    assert "out of memory on rank 1" in run.error and not run.left_behind


def test_sigterm(tiny, tmp_path):
    terminate = {"once": "batch_1.pt", "then": lambda processes: processes[0].send_signal(signal.SIGTERM)}
    assert not train(tmp_path, tiny(), ENDLESS, **terminate, succeeds=False).left_behind


def test_killed_during_a_save_it_resumes_at_the_end_of_an_epoch_and_follows_the_unbroken_run(tiny, tmp_path):
    options = (
        *("data.train_batch_size=2", "trainer.total_training_steps=5"),
        *("trainer.save_freq=2", "trainer.max_actor_ckpt_to_keep=1"),
    )
    fault = {"FAULT": "stalls_in_the_save_of_step_4"}
    run = train(tmp_path, tiny(), *options, env=fault, once="stalled", then=kill, succeeds=False)
    unbroken_metrics, unbroken_rows = run.steps[3], run.batch(4)
    for file in run.folder.glob("batch_*.pt"):
        file.unlink()

    run = train(tmp_path, tiny(), *options)
    assert sorted(file.name for file in run.folder.glob("batch_*.pt")) == ["batch_3.pt", "batch_4.pt", "batch_5.pt"]
    assert run.series("pepo/lambda") == pytest.approx([0.2, 0.4, 0.6, 0.8, 1.0])
    for name in ("actor/lr", "critic/score/mean", "actor/grad_norm"):
        assert run.steps[3][name] == pytest.approx(unbroken_metrics[name], rel=1e-3), name
    # Step 4's signals come from weights that the restored optimizer has updated once.
    torch.testing.assert_close(_signals(run.batch(4)), _signals(unbroken_rows), atol=1e-4, rtol=0)
    assert [folder.parent.name for folder in run.folder.glob("global_step_*/actor")] == ["global_step_5"]


def _signals(rows):
    return {(*row["prompts"].tolist(), *row["responses"].tolist()): row["visual_similarity"] for row in rows}
