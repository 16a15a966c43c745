"""The guards that a run's own numbers or a cluster trip. The reward's is in the chain of test_interruptions."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.runs.launcher import environment, is_alive, kill, train
from verl_pepo.launch.environment import LOOPBACK_ONLY
from verl_pepo.network import NO_TELEMETRY

LOCAL = LOOPBACK_ONLY | NO_TELEMETRY
# Enough CPUs for one rank, and not for two.
NODE = """
import signal
from ray.cluster_utils import Cluster
from verl_pepo.patches import ray_usage_probe
ray_usage_probe.apply()
node = {"num_cpus": 9, "num_gpus": 2, "object_store_memory": 500_000_000, "include_dashboard": False}
cluster = Cluster(initialize_head=True, head_node_args=node)
print("address", cluster.address, flush=True)
signal.pause()
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The variables with which a launch joins it."""
    home = tmp_path_factory.mktemp("node")
    env, log = environment(RAY_prestart_worker_first_driver="0", **LOCAL), home / "node.log"
    with log.open("w") as out:
        node = psutil.Popen([sys.executable, "-c", NODE], env=env, cwd=home, stdout=out, stderr=subprocess.STDOUT)
    try:
        deadline = time.monotonic() + 120
        while "address 127." not in log.read_text():
            assert node.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        yield LOCAL | {"RAY_ADDRESS": log.read_text().rpartition("address ")[2].split()[0]}
    finally:
        with suppress(psutil.Error):
            kill([*node.children(recursive=True), node])


def test_ten_skipped_updates_in_a_row_end_the_job(tiny, tmp_path):
    options = "trainer.total_training_steps=99", "data.train_batch_size=1"
    run = train(tmp_path, tiny(), *options, env={"FAULT": "nan_gradients"}, succeeds=False)
    assert "not finite in 10 steps in a row" in run.error and list(run.steps) == list(range(1, 11))
    assert run.checkpoints == [10] and not run.left_behind


def test_too_few_cpus_on_a_cluster(cluster, tiny, tmp_path):
    run = train(tmp_path, tiny(), "trainer.n_gpus_per_node=2", env=cluster, succeeds=False)
    assert "and 10 in all, and the cluster's nodes have [9]" in run.error


def test_a_folder_that_the_nodes_do_not_share(cluster, tiny, tmp_path, monkeypatch):
    """This path is another folder for each process with another working directory, as /tmp is on each machine."""
    monkeypatch.chdir(tmp_path)
    run = train(tmp_path, tiny(), "trainer.default_local_dir=/proc/self/cwd/run", env=cluster, succeeds=False)
    assert "cannot see /proc/self/cwd/run" in run.error and (tmp_path / "run" / "run.json").exists()


@pytest.mark.slow
def test_on_a_cluster_a_signal_saves_and_the_next_launch_clears_up_after_a_kill(cluster, tiny, tmp_path):
    folder, pids = tmp_path / "run", []

    def launch(moment, then):
        (folder / "armed").unlink(missing_ok=True)
        (folder / "reached").unlink(missing_ok=True)
        variables = {"MOMENT": moment, "MOMENT_FOLDER": str(folder)}
        passed = [f"+ray_kwargs.ray_init.runtime_env.env_vars.{name}='{value}'" for name, value in variables.items()]
        passed.append("reward.custom_reward_function.name=sometimes_constant")  # which has the moment "reward"
        run = train(tmp_path, tiny(), *passed, env=cluster, once="reached", then=then, succeeds=False)
        name, pid = (folder / "litter").read_text().split()
        (folder / "litter").unlink()
        pids.append(int(pid))
        return run, Path("/dev/shm", name)

    _, first = launch("1 update litter", lambda processes: processes[0].kill())
    assert first.exists()
    run, second = launch("2 reward litter", lambda processes: processes[0].terminate())
    assert (run.code, run.checkpoints) == (143, [1])
    assert not first.exists() and not second.exists()
    assert not any(is_alive(process) for process in psutil.process_iter() if process.pid in pids)
