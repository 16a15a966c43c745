"""The faults of the patches that supervise a job, and the results with them. No Ray runs."""

import asyncio
import io
import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import psutil
import pytest
import torch

from tests.processes import isolated
from tests.runs.launcher import kill
from verl_pepo.patches import printed_secrets, ray_process_group, swallowed_errors, unseen_rewards

ALLOCATES = """
import os, sys
from multiprocessing.shared_memory import SharedMemory
from verl_pepo.patches import killed_resource_tracker

if sys.argv[1] == "True":
    killed_resource_tracker.apply(os.open(sys.argv[2], os.O_WRONLY))
memory = SharedMemory(create=True, size=64)
print(memory.name, flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("patched", [False, True])
def test_ray_process_group(patched):
    from ray._private import services

    noted = []
    with ray_process_group.applied(noted.append) if patched else nullcontext():
        process = services.start_ray_process(["sleep", "60"], "raylet", fate_share=False).process
    with process:
        shares_our_group = os.getpgid(process.pid) == os.getpgid(0)
        process.kill()
    assert (shares_our_group, noted) == ((False, [process.pid]) if patched else (True, []))


@pytest.mark.parametrize("patched", [False, True])
def test_killed_resource_tracker(patched, tmp_path):
    (record := tmp_path / "record").touch()
    command = [sys.executable, "-c", ALLOCATES, str(patched), record]
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as worker:
        name = worker.stdout.readline().strip()
        kill([*worker.children(), worker])
    Path("/dev/shm", name).unlink()  # which nobody has removed
    assert (name in record.read_text()) == patched


def _shown_config(patched):
    """What veRL's runner prints of a config, and what its trainer hands to a tracker."""
    from verl.trainer import main_ppo
    from verl.trainer.ppo.v1 import trainer_base

    sys.modules["wandb"] = wandb = Mock()
    if patched:
        printed_secrets.apply_to_launch()
        printed_secrets.apply_to_trackers()
    config = {"trainer": {}, "api_key": "open-sesame"}
    with redirect_stdout(io.StringIO()) as printed:
        main_ppo.pprint(config)
    trainer_base.Tracking(project_name="a", experiment_name="b", default_backend=["wandb"], config=config)
    return printed.getvalue(), wandb.init.call_args.kwargs["config"]["api_key"]


@pytest.mark.parametrize(("patched", "key"), [(False, "open-sesame"), (True, "***")])
def test_printed_secrets(patched, key):
    printed, tracked = isolated(_shown_config, patched)
    assert f"'api_key': '{key}'" in printed and tracked == key


def _told_of_a_failed_rollout():
    """What veRL puts in the queue for the driver, and what is reported beside it."""
    from verl.trainer.ppo.v1 import agent_loop_tq

    agent_loop_tq.tq, reported = AsyncMock(), []
    worker = Mock(_run_agent_loop=AsyncMock(side_effect=KeyError("no such column")))
    worker.config.actor_rollout_ref.rollout.n = 1
    swallowed_errors.apply(agent_loop_tq, reported.append)
    run_prompt = agent_loop_tq.AgentLoopWorkerTQ.__ray_actor_class__._run_prompt
    asyncio.run(run_prompt(worker, {"uid": "a"}, {}, {"validate": False}))
    return agent_loop_tq.tq.async_kv_put.call_args.kwargs["tag"], repr(reported)


def test_swallowed_errors():
    assert isolated(_told_of_a_failed_rollout) == ({"status": "failure"}, "[KeyError('no such column')]")


def _events_of_a_reward(patched):
    from verl.experimental.agent_loop import agent_loop

    events = []

    @contextmanager
    def waiting():
        events.append("waits")
        yield
        events.append("has it")

    async def score(data):
        events.append("reward")
        return {"reward_score": 1.0, "reward_extra_info": {}}

    if patched:
        unseen_rewards.apply(agent_loop, waiting)
    worker = Mock(reward_loop_worker_handles=[SimpleNamespace(compute_score=SimpleNamespace(remote=score))])
    worker._compute_position_ids.return_value = torch.tensor([[0, 1]])
    output = agent_loop.AgentLoopOutput(prompt_ids=[1], response_ids=[2], response_mask=[1], metrics={})
    with agent_loop.simple_timer("generate_sequences", {}):
        asyncio.run(agent_loop.AgentLoopWorker._compute_score(worker, [output], {}))
    return events


def test_unseen_rewards():
    assert isolated(_events_of_a_reward, patched=False) == ["reward"]
    assert isolated(_events_of_a_reward, patched=True) == ["waits", "reward", "has it"]
