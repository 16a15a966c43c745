"""The watchdog's decisions on a clock that the test turns, and the lines that it relays. No Ray runs."""

import logging
import signal
import sys
from unittest.mock import Mock

import pytest

from verl_pepo.launch import watchdog
from verl_pepo.launch.config import load_config
from verl_pepo.settings import LAUNCH
from verl_pepo.trainer.progress import Progress, say_validation
from verl_pepo.workers import status

STALL, GRACE = 100, 20


class Job:
    def __init__(self, folder, stall):
        limits = f"trainer.stall_timeout_s={stall}", f"trainer.stop_grace_s={GRACE}"
        config = load_config(["hardware=cpu", f"trainer.default_local_dir={folder}", *limits])
        self.now, self.terminal, self.registry = 1.0, Mock(), Mock()
        self.watchdog = watchdog.Watchdog(config, self.registry, self.terminal, clock=lambda: self.now)

    def enter(self, phase, advances=0, in_reward=False):
        self.watchdog._position = status.Position(phase, 7, advances, has_unsaved_step=True)
        self.watchdog._in_reward = in_reward
        self.watchdog._tick()

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.watchdog._tick()

    def send(self, number):
        self.watchdog._on_signal(number, None)
        self.watchdog._tick()

    def ends_after(self, seconds):
        """Whether the job goes on for that long, and no longer."""
        self.wait(seconds)
        goes_on = not self.watchdog.has_ended_the_job
        self.wait(1)
        return goes_on and self.watchdog.has_ended_the_job

    @property
    def told(self):
        return [call.args[0] for call in self.terminal.tell.call_args_list]


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(watchdog, "worker_stacks", lambda launch: [("ray::WorkerDict, pid 1, stopped", "a stack\n")])
    monkeypatch.setattr(watchdog, "os", Mock(_exit=sys.exit))
    return Job(tmp_path, STALL)


@pytest.mark.parametrize(("phase", "where"), [("start-up", "start-up"), ("update", "the update of step 7")])
def test_a_stall_ends_the_job_at_the_time_out_and_is_named(job, tmp_path, phase, where):
    job.enter(phase)
    assert job.ends_after(STALL)
    assert f"stalled in {where}: nothing advanced for 100 s. A worker was stopped" in job.watchdog.failure
    assert "a stack" in (tmp_path / "stacks.txt").read_text()


def test_an_advance_or_a_new_worker_starts_the_time_out_anew(job):
    job.enter("update")
    job.wait(STALL)
    job.enter("update", advances=1)
    job.wait(STALL)
    job.watchdog._actors += 1
    assert job.ends_after(1 + STALL)


def test_time_spent_suspended_is_no_stall(job):
    job.enter("update")
    job.now += 10 * STALL
    assert job.ends_after(STALL)


def test_without_a_time_out_nothing_stalls(job, tmp_path):
    patient = Job(tmp_path, "null")
    patient.wait(10_000)
    assert not patient.watchdog.has_ended_the_job and not patient.watchdog.failure


@pytest.mark.parametrize(("then", "seconds"), [(status.ROLLOUT, GRACE), (status.SAVE, 3600)])
def test_after_a_stalled_reward_the_driver_has_time_to_save(job, then, seconds):
    job.enter(status.ROLLOUT, in_reward=True)
    job.wait(STALL + 1)
    assert "stalled in the reward of step 7" in job.watchdog.failure and "Saving the last" in job.told[-1]
    job.enter(then)
    assert job.ends_after(seconds)


def test_a_signal_in_start_up_ends_the_job_at_once(job):
    job.send(signal.SIGTERM)
    assert job.watchdog.has_ended_the_job and not job.told


def test_a_signal_leaves_the_grace_time_for_saving(job):
    job.enter("update")
    job.send(signal.SIGTERM)
    assert job.ends_after(GRACE) and not job.watchdog.failure
    assert job.told == [
        "Saving the last finished step, for at most 20 s. A second signal exits at once.",
        "trainer.stop_grace_s=20 has run out in the update of step 7.",
    ]


def test_a_second_signal_exits_at_once_and_an_echo_of_the_first_does_not(job):
    job.enter("update")
    job.send(signal.SIGINT)
    job.send(signal.SIGINT)
    job.wait(1)
    with pytest.raises(SystemExit, match="130"):
        job.send(signal.SIGTERM)
    assert job.registry.clear.called and job.told[-1].startswith("Stopped by SIGINT.")


def test_a_ray_that_does_not_shut_down_is_left(job):
    job.watchdog.release()
    job.wait(30)
    with pytest.raises(SystemExit, match="2"):
        job.wait(1)
    assert job.registry.clear.called and job.told == ["error: Ray did not shut down."]


@pytest.fixture
def store(monkeypatch):
    """A dictionary stands for Ray's key-value store, in a process of a launch."""
    values = {}
    stand_in = Mock(_internal_kv_put=values.__setitem__, _internal_kv_get=values.get, _internal_kv_del=values.pop)
    stand_in._internal_kv_list = lambda prefix: [key for key in reversed(values) if key.startswith(prefix)]
    monkeypatch.setattr(status, "internal_kv", stand_in)
    monkeypatch.setenv(LAUNCH, "mine")
    monkeypatch.setattr(logging.getLogger("verl_pepo"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("verl_pepo"), "propagate", True)
    return stand_in


def report():
    status.send_warnings()  # not in a fixture, or pytest would add its own handler beside ours
    Progress().step(3, 5, {"timing_s/step": 60.0, "critic/score/mean": 0.3})
    logging.getLogger("verl_pepo.trainer").warning("Step %d: not finite.", 3)
    say_validation(3, {"val-core/mine/acc/mean@1": 0.5, "val-aux/mine/format/mean@1": 1.0})


def test_the_last_lines_of_a_job_reach_the_terminal_in_order_and_once(job, store, caplog, capsys):
    report()
    job.watchdog.release()
    job.terminal.reset_mock()
    for _ in range(2):
        job.watchdog._poll()
    assert [(name, *arguments) for name, arguments, _ in job.terminal.mock_calls] == [
        ("say", "step 3/5  reward 0.30  0:02:00 left", [3, 5]),
        ("warn", "Step 3: not finite."),
        ("say", "validation at step 3: mine 50.0%", None),
    ]
    assert not caplog.messages and not capsys.readouterr().out


@pytest.mark.parametrize("lacks", ["launcher", "Ray"])
def test_a_process_that_cannot_send_its_lines_prints_them(lacks, store, monkeypatch, caplog, capsys):
    if lacks == "launcher":
        monkeypatch.delenv(LAUNCH)
    else:
        store._internal_kv_initialized.return_value = False
    report()
    assert caplog.messages == ["Step 3: not finite."]
    assert capsys.readouterr().out.splitlines() == [
        "[verl-pepo] step 3/5  reward 0.30  0:02:00 left",
        "[verl-pepo] validation at step 3: mine 50.0%",
    ]
