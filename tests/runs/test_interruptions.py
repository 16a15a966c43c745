"""Faults and signals, one after another on one run of PEPO-D, which must end as if there had been none.

Starting Ray is most of the time, so each launch is both the resume after one fault and the victim of the next.
"""

import os
import random
import re
import signal
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
import torch

from tests.runs import checks, moments
from tests.runs.chain import link, logged
from tests.runs.launcher import is_alive, kill

STALL = "trainer.stall_timeout_s=25"


@pytest.fixture(scope="module")
def unbroken(tiny, tmp_path_factory):
    return link(tmp_path_factory.mktemp("unbroken"), tiny())


def take_litter(folder):
    name, pid = (folder / "run" / "litter").read_text().split()
    (folder / "run" / "litter").unlink()
    return Path("/dev/shm", name), int(pid)


@pytest.fixture(scope="module")
def chain(tiny, tmp_path_factory):
    """The launches, by what happened to each."""
    folder, runs = tmp_path_factory.mktemp("chain"), {}
    launch = partial(link, folder, tiny())

    def ctrl_c(processes):
        os.killpg(processes[0].pid, signal.SIGINT)
        time.sleep(2)
        (folder / "run" / "released").touch()

    killed = launch("4 shards litter", then=lambda processes: processes[0].kill(), tidies=False)
    memory, pid = take_litter(folder)
    try:
        runs["litter of the kill"] = memory.exists(), psutil.pid_exists(pid)
        runs["SIGTERM"] = launch("4 reward hold", then=lambda processes: os.killpg(processes[0].pid, signal.SIGTERM))
        runs["litter after the next launch"] = memory.exists(), any(map(is_alive, killed.left_behind))
    finally:
        kill(killed.left_behind)
    runs["Ctrl-C"] = launch("5 update hold", then=ctrl_c)
    return runs | {"killed in a save": killed, "last": launch()}


@pytest.fixture(scope="module")
def slow_chain(tiny, tmp_path_factory):
    """The launches of a second run, which meets the other faults."""
    folder, runs = tmp_path_factory.mktemp("slow_chain"), {}
    launch = partial(link, folder, tiny())

    def terminate_twice(processes):
        processes[0].terminate()
        time.sleep(1)
        processes[0].terminate()

    runs["killed after a save"] = launch("2 marked hold", then=kill)
    runs["full disk"] = launch("6 data fill")
    runs["sleeping reward"] = launch("8 reward hold", STALL)
    runs["stopped worker"] = launch("8 update stop", STALL)
    runs["two signals"] = launch("8 validation litter", then=terminate_twice)
    runs["memory after two signals"] = take_litter(folder)[0].exists()
    runs["NaN reward"] = launch("10 reward nan")
    return runs | {"last": launch()}


@pytest.fixture(params=["chain", pytest.param("slow_chain", marks=pytest.mark.slow)])
def any_chain(request):
    return request.getfixturevalue(request.param)


def test_pepo_dapo_resamples_masks_and_weights(unbroken, tiny):
    checks.assert_first_signals_are_plain(unbroken, tiny())
    checks.assert_advantages_follow_the_paper(unbroken, step=10, strength=1)
    checks.assert_trains_with_the_rollout_in_step(unbroken)
    assert len(set(unbroken.series("dapo/resamples"))) > 1 and set(unbroken.series("dapo/varied_groups")) == {2}
    rows = [row for step in unbroken.steps for row in unbroken.batch(step)]
    assert {(len(row["responses"]) < 100, bool(row["response_mask"].any())) for row in rows} >= {
        (True, True),
        (False, False),
    }


def test_the_metrics_equal_the_unbroken_runs_at_every_step_each_once(any_chain, unbroken):
    assert logged(any_chain["last"].folder) == logged(unbroken.folder)
    assert list(any_chain["last"].steps) == list(range(1, 11))


def test_the_weights_equal_the_unbroken_runs(any_chain, unbroken):
    file = "global_step_10/actor/model_world_size_1_rank_0.pt"
    ours, theirs = (torch.load(run.folder / file, weights_only=False) for run in (any_chain["last"], unbroken))
    assert all(torch.equal(ours[name].to_local(), theirs[name].to_local()) for name in theirs)


def test_the_terminal_and_the_log_have_every_step_once(unbroken):
    for text in (unbroken.log, (unbroken.folder / "train.log").read_text()):
        assert re.findall(r"step +(\d+)/10 ", text) == [str(step) for step in range(1, 11)]
        assert text.count("validation at step 10:") == 1


@pytest.mark.slow
def test_a_kill_after_a_save_keeps_that_checkpoint(slow_chain):
    assert slow_chain["killed after a save"].checkpoints == [2]
    assert "Resuming after step 2" in slow_chain["full disk"].log


def test_a_kill_in_a_save_keeps_the_last_marked_checkpoint(chain):
    assert chain["killed in a save"].checkpoints == [2, 4]
    assert "Resuming after step 2" in chain["SIGTERM"].log


def test_the_next_launch_clears_what_sigkill_left(chain):
    assert chain["litter of the kill"] == (True, True)
    assert chain["litter after the next launch"] == (False, False)


@pytest.mark.parametrize(("name", "code", "step"), [("SIGTERM", 143, 3), ("Ctrl-C", 130, 5)])
def test_a_signal_saves_the_last_finished_step(chain, name, code, step):
    run = chain[name]
    assert (run.code, run.checkpoints) == (code, [step])
    assert f"Step {step} is saved, and the same command resumes" in run.log and "error:" not in run.log


@pytest.mark.slow
def test_a_second_signal_exits_without_waiting(slow_chain):
    run = slow_chain["two signals"]
    assert run.code == 143 and "Step 8 is saved" in run.log.splitlines()[-1]
    assert "has run out" not in run.log and not slow_chain["memory after two signals"]


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(slow_chain):
    run = slow_chain["full disk"]
    assert "Cannot save step 6" in run.error and "Step 4 is saved" in run.error and run.checkpoints == [4]
    assert "Resuming after step 4" in slow_chain["sleeping reward"].log


@pytest.mark.slow
@pytest.mark.parametrize(("name", "phase"), [("sleeping reward", "reward"), ("stopped worker", "update")])
def test_a_stall_ends_the_job_and_gives_every_workers_stack(slow_chain, name, phase):
    run = slow_chain[name]
    assert run.code == 2 and f"stalled in the {phase} of step 8" in run.log.splitlines()[-1]
    assert run.checkpoints == [7] and "Step 7 is saved" in run.error
    assert ("A worker was stopped (ray::WorkerDict" in run.error) == (name == "stopped worker")
    stacks = {
        part.split()[0].removeprefix("ray::").split(".")[0].strip(","): part for part in run.stacks.split("\n== ")
    }
    for worker in ("TaskRunnerV1", "WorkerDict", "TransformersServer", "AgentLoopWorkerTQ", "RewardLoopWorker"):
        assert "most recent call first" in stacks[worker]
    assert "moments.py" in stacks["RewardLoopWorker" if phase == "reward" else "WorkerDict"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "where"),
    [
        ("0 start-up hold", "start-up"),
        ("1 generation hold", "the rollout of step 1"),
        ("2 shards hold", "the save of step 2"),
    ],
)
def test_a_stall_in_any_other_phase_is_named(tiny, tmp_path, moment, where):
    run = link(tmp_path, tiny(), moment, STALL)
    assert run.code == 2 and f"stalled in {where}:" in run.log.splitlines()[-1]
    assert "moments.py" in run.stacks and not run.left_behind


@pytest.mark.slow
def test_a_reward_that_is_not_finite_ends_the_job_and_the_step_before_is_saved(slow_chain):
    assert "The reward is not finite" in slow_chain["NaN reward"].error and slow_chain["NaN reward"].checkpoints == [9]


def test_no_other_ending_leaves_a_process(any_chain):
    runs = {name: run for name, run in any_chain.items() if hasattr(run, "log") and name != "killed in a save"}
    assert len(runs) >= 3 and not {name: run.left_behind for name, run in runs.items() if run.left_behind}


@pytest.mark.slow
def test_every_failure_that_leaves_the_actor_whole_saves_and_it_equals_the_unbroken_run(tiny, tmp_path, unbroken):
    def kill_reward_worker(processes):
        next(process for process in processes if process.cmdline()[0].startswith("ray::RewardLoopWorker")).kill()

    for moment, saved, then in [
        ("2 loss raise", 1, None),
        ("4 generation raise", 3, None),
        ("5 metrics raise", 5, None),
        ("8 reward hold", 7, kill_reward_worker),
        ("10 update raise", 8, None),  # the optimizer has begun, so step 9 is lost
    ]:
        run = link(tmp_path, tiny(), moment, then=then)
        assert (run.code, run.checkpoints, run.left_behind) == (2, [saved], []), moment
        assert f"Step {saved} is saved" in run.error
    run = link(tmp_path, tiny())
    ours, theirs = ([value for value in logged(each.folder) if value[0] != 5] for each in (run, unbroken))
    assert ours == theirs  # but for the step whose metrics failed


@pytest.mark.slow
def test_the_asynchronous_trainer_saves_on_a_failure_and_resumes(tiny, tmp_path):
    options = "trainer.v1.trainer_mode=pepo_colocate_async", "trainer.save_freq=100", "trainer.test_freq=-1"
    (saved,) = link(tmp_path, tiny(), "4 reward raise", *options).checkpoints
    run = link(tmp_path, tiny(), None, *options)
    assert saved >= 3 and f"Resuming after step {saved}" in run.log and list(run.steps) == list(range(1, 11))


def seeded_moments(seed):
    """One for each step. Every point of a save is there, and the rest come a random time after a step has begun."""
    rng = random.Random(seed)
    in_saves = rng.sample(moments.IN_A_SAVE, len(moments.IN_A_SAVE))
    for step in range(1, 11):
        yield (f"{step} rollout pass", rng.uniform(0, 3)) if step % 2 else (f"{step} {in_saves.pop()} hold", 0)


@pytest.mark.slow
def test_killed_at_ten_seeded_moments_it_equals_the_unbroken_run(tiny, tmp_path, unbroken):
    for moment, delay in seeded_moments(seed=0):
        link(tmp_path, tiny(), moment, then=lambda processes, delay=delay: (time.sleep(delay), kill(processes)))
    run = link(tmp_path, tiny())
    assert logged(run.folder) == logged(unbroken.folder) and run.checkpoints == [10]


@pytest.mark.slow
def test_a_step_that_outlasts_the_grace_time_is_given_up(tiny, tmp_path):
    terminate = {"then": lambda processes: processes[0].terminate()}
    run = link(tmp_path, tiny(), "3 update hold", "trainer.stop_grace_s=3", **terminate)
    assert "has run out in the update of step 3" in run.log and "Step 2 is saved" in run.log
    assert run.code == 143 and not run.left_behind
