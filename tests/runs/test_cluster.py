"""`ray job submit` to a cluster of two nodes on this machine."""

import secrets
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.runs import checks
from tests.runs.launcher import HOOKS, ROOT, Run, environment, kill, small_run
from verl_pepo.launch.environment import LOOPBACK_ONLY
from verl_pepo.network import NO_TELEMETRY

pytestmark = pytest.mark.slow
RAY = str(Path(sys.executable).with_name("ray"))
# `ray start` will not join a second node to a cluster that keeps to loopback.
NODES = """
import signal, sys
from ray.cluster_utils import Cluster
node = {"num_cpus": 16, "num_gpus": 1, "object_store_memory": 500_000_000}
head = node | {"include_dashboard": True, "dashboard_port": int(sys.argv[1])}
cluster = Cluster(initialize_head=True, head_node_args=head)
cluster.add_node(**node)
print("nodes are up", flush=True)
signal.pause()
"""


@pytest.fixture(scope="module")
def ray_job(tmp_path_factory):
    """Runs a `ray job` command on the cluster."""
    home = tmp_path_factory.mktemp("home")
    # With this file, Ray's dashboard does not ask cloud metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
    auth = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}
    env = environment(HOME=str(home), RAY_prestart_worker_first_driver="0", **auth, **LOOPBACK_ONLY, **NO_TELEMETRY)
    del env["PYTHONPATH"], env["VERL_USE_EXTERNAL_MODULES"]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        dashboard = probe.getsockname()[1]

    def run(action, *arguments):
        command = [RAY, "job", action, f"--address=http://127.0.0.1:{dashboard}", *arguments]
        return subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True, timeout=900, check=False)

    log = home / "cluster.log"
    with log.open("w") as out:
        nodes = psutil.Popen([sys.executable, "-c", NODES, str(dashboard)], env=env, cwd=home, stdout=out, stderr=out)
    try:
        deadline = time.monotonic() + 300
        while "nodes are up" not in log.read_text():
            assert nodes.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(1)
        yield run
    finally:
        with suppress(psutil.Error):
            kill([*nodes.children(recursive=True), nodes])


@pytest.fixture(scope="module")
def submit(ray_job):
    def run(ray_options, *arguments, variables=()):
        program = ["env", *variables, sys.executable, "-m", "verl_pepo", *arguments]
        shipped = ROOT / "trainer_configs" / "runtime_env.yaml"
        return ray_job("submit", f"--runtime-env={shipped}", *ray_options, "--", *program)

    return run


def test_an_uploaded_checkout_trains_on_a_rank_per_node(submit, tiny, tmp_path):
    overrides = "hardware=cpu", *small_run(tmp_path, tiny()), "trainer.nnodes=2"
    # Without entry points, as on nodes that lack the package.
    variables = f"VERL_USE_EXTERNAL_MODULES={HOOKS}", "VERL_USE_EXTERNAL_PLUGINS=none"
    no_plugins = "+ray_kwargs.ray_init.runtime_env.env_vars.VERL_USE_EXTERNAL_PLUGINS=none"
    job = submit(["--working-dir=."], "train", *overrides, no_plugins, variables=variables)
    assert job.returncode == 0, job.stdout[-4000:] + job.stderr[-2000:]

    run = Run(tmp_path / "run")
    assert run.series("pepo/lambda") == pytest.approx([1 / 3, 2 / 3, 1])
    assert len(list(run.folder.glob("global_step_3/actor/model_world_size_2_rank_*.pt"))) == 2
    assert "runtime_resources" in (run.folder / "code_location").read_text()
    assert "A micro-batch has up to" in job.stdout and "does not tell its memory" not in job.stdout
    checks.assert_first_signals_are_plain(run, tiny())
    checks.assert_trains_with_the_rollout_in_step(run)


def test_a_users_method_travels_with_the_working_directory(submit, tiny, tmp_path):
    (tmp_path / "job").mkdir()
    (tmp_path / "job" / "mine.py").write_text(
        "from verl_pepo.methods import Method\n"
        "class Mine(Method):\n"
        "    def loss(self, log_probs, signals):\n"
        "        return {'uploaded': 0 * log_probs + ('runtime_resources' in __file__)}\n"
    )
    (tmp_path / "job" / "reward.py").write_text((ROOT / "tests" / "runs" / "rewards.py").read_text())
    own = "algorithm.method=mine.py", "reward.custom_reward_function.path=reward.py"
    overrides = "hardware=cpu", *small_run(tmp_path, tiny()), "trainer.nnodes=2", *own
    job = submit([f"--working-dir={tmp_path / 'job'}"], "train", *overrides)
    assert job.returncode == 0, job.stdout[-4000:] + job.stderr[-2000:]
    assert Run(tmp_path / "run").series("actor/loss_terms/uploaded") == pytest.approx([1, 1, 1])


def test_the_installed_package_trains(submit, tiny, tmp_path):
    (tmp_path / "reward.py").write_text((ROOT / "tests" / "runs" / "rewards.py").read_text())
    reward = f"reward.custom_reward_function.path={tmp_path / 'reward.py'}"
    job = submit([], "train", "hardware=cpu", *small_run(tmp_path, tiny()), reward)
    assert job.returncode == 0, job.stdout[-4000:] + job.stderr[-2000:]
    assert Run(tmp_path / "run").series("pepo/lambda") == pytest.approx([1 / 3, 2 / 3, 1])


def test_ray_job_stop_waits_for_the_save(ray_job, submit, tiny, tmp_path):
    overrides = "hardware=cpu", *small_run(tmp_path, tiny()), "trainer.nnodes=2", "trainer.total_training_steps=999"
    options = "--working-dir=.", "--no-wait", "--submission-id=stopped"
    assert submit(options, "train", *overrides, "trainer.save_freq=999").returncode == 0
    run, deadline = Run(tmp_path / "run"), time.monotonic() + 300
    while not run.steps:
        assert time.monotonic() < deadline, ray_job("logs", "stopped").stdout
        time.sleep(0.2)

    assert "was stopped" in ray_job("stop", "stopped").stdout
    step = max(run.steps)
    assert f"Stopped by SIGTERM. Step {step} is saved" in ray_job("logs", "stopped").stdout
    assert len(list(run.folder.glob(f"global_step_{step}/actor/model_world_size_2_rank_*.pt"))) == 2


def test_too_few_devices_on_a_node_are_named(submit, tiny, tmp_path):
    job = submit(
        ["--working-dir=."], "train", "hardware=cpu", *small_run(tmp_path, tiny()), "trainer.n_gpus_per_node=2"
    )
    assert job.returncode and "the cluster's nodes have [1, 1]" in job.stdout


def test_doctor_reaches_every_node(submit):
    job = submit([], "doctor")
    assert job.stdout.count("veRL has PEPO's trainer") == 2, job.stdout + job.stderr
