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

    run = train(tmp_path, tiny(), ENDLESS, once="batch_2.pt", then=kill_it, succeeds=False)
    assert f"the {role}" in run.error and "worker died" in run.error and not run.left_behind
    assert bool(run.checkpoints) == (role != "actor")


REWARD = """\
from pathlib import Path


def checksum(solution_str, run, api_key, **_):
    if Path(run, "batch_2.pt").exists():
        raise KeyError(f"the judge refuses {api_key[::-1]} and {api_key}")
    return len(solution_str) % 3
"""


@pytest.fixture(scope="module")
def raised(tiny, tmp_path_factory):
    """A run in a folder with an awkward name, whose reward has a key and raises in step 3."""
    folder = tmp_path_factory.mktemp("raised") / "données [v2], final"
    folder.mkdir()
    (folder / "judge.py").write_text(REWARD)
    reward = "reward.custom_reward_function"
    overrides = [
        f"{reward}.path={folder / 'judge.py'}",
        f"+{reward}.reward_kwargs.run='{folder / 'run'}'",
        f"+{reward}.reward_kwargs.api_key=${{oc.env:JUDGE}}",
        "+ray_kwargs.ray_init.runtime_env.env_vars.WANDB_API_KEY=0123-tracker",
    ]
    return train(folder, tiny(), *overrides, env={"JUDGE": "open-sesame"}, once="batch_2.pt", succeeds=False)


def test_a_reward_that_raises_is_named_and_the_step_before_is_saved(raised):
    assert "KeyError: 'the judge refuses" in raised.error and not raised.left_behind
    assert f"in checksum, line 6 of {raised.folder.with_name('judge.py')}" in raised.error
    assert "Step 2 is saved" in raised.error and raised.checkpoints == [2] and list(raised.steps) == [1, 2]
    assert "After you edit the file, add trainer.resume_mode=resume_path" in raised.error
    assert "RayTaskError" not in raised.log and "Traceback" not in raised.log


def test_secrets_reach_the_reward_and_neither_the_record_nor_the_logs(raised):
    assert "refuses emases-nepo and ***" in raised.error
    for text in (raised.log, *((raised.folder / name).read_text() for name in ("run.json", "train.log"))):
        assert "open-sesame" not in text and "0123-tracker" not in text
    assert "'WANDB_API_KEY': '***'" in (raised.folder / "train.log").read_text()


def test_a_nan_gradient_is_skipped_aloud_and_a_raising_rank_ends_the_job(tiny, tmp_path):
    fault = {"FAULT": "a_nan_gradient_then_rank_1_raises"}
    run = train(tmp_path, tiny(), "trainer.n_gpus_per_node=2", env=fault, once="batch_2.pt", succeeds=False)

    assert "Step 1: the gradient is not finite" in run.log
    assert math.isfinite(run.steps[2]["actor/grad_norm"]) and run.steps[2]["actor/kl_loss"] < 1e-8
    assert "out of memory on rank 1" in run.error and not run.left_behind and not run.checkpoints
