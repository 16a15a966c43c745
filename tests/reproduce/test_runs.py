"""A table on a tiny model and the puzzles' real rows: here with interruptions, and as a job on a cluster."""

import json
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.runs.launcher import environment, is_alive, kill
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.launch.config import load_config
from verl_pepo.launch.environment import LOOPBACK_ONLY
from verl_pepo.network import NO_TELEMETRY
from verl_pepo.reproduce.cluster import on_a_node
from verl_pepo.reproduce.disk import checkpoint_bytes, parameters_of

SAMPLES = Path(__file__).parents[3] / "shared/samples"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not SAMPLES.is_dir(), reason="the benchmarks' rows are not distributed with the code"),
]
RUN = "out/puzzlevqa-qwen2_5_vl_3b-pepo_grpo"
# The job runs on the head, which has no GPU.
NODES = """
import signal, sys
from ray.cluster_utils import Cluster
size = {"num_cpus": 16, "object_store_memory": 500_000_000}
cluster = Cluster(True, head_node_args=size | {"include_dashboard": True, "dashboard_port": int(sys.argv[1])})
cluster.add_node(num_gpus=1, **size)
print("listening at", cluster.address, flush=True)
signal.pause()
"""


def overrides(model):
    return [
        *("hardware=cpu", f"actor_rollout_ref.model.path={model}", "data.train_batch_size=2"),
        *("data.max_prompt_length=1024", "data.max_response_length=8", "actor_rollout_ref.rollout.n=2"),
        *("trainer.total_training_steps=5", "trainer.val_before_train=False", "trainer.test_freq=-1"),
    ]


class Command:
    def __init__(self, folder, model, row="pepo_grpo", **variables):
        sources = [f"--source={name}={SAMPLES / name}" for name in ("puzzlevqa", "algopuzzlevqa")]
        options = f"--out={folder / 'out'}", f"--row={row}", "--eval-args=--max-tokens 8 --batch-size 2"
        self.arguments = ["-m", "verl_pepo", "reproduce", "puzzle", *overrides(model), *sources, *options]
        self.log, self.env = folder / "log", environment(VERL_USE_EXTERNAL_MODULES="", **variables)

    def __call__(self, *more, code=0, stop_when=None):
        """Returns the output. Only the command's own process gets the signal."""
        with self.log.open("w") as out:
            process = psutil.Popen([sys.executable, *self.arguments, *more], env=self.env, stdout=out, stderr=out)
        family, deadline = [process], time.monotonic() + 900
        try:
            while process.poll() is None:
                assert time.monotonic() < deadline, self.log.read_text()
                if stop_when and stop_when():
                    family, stop_when = [process, *process.children(recursive=True)], None
                    process.send_signal(signal.SIGTERM)
                time.sleep(0.05)
            assert process.wait() == code, self.log.read_text()
            assert not list(filter(is_alive, psutil.wait_procs(family, 15)[1]))
        finally:
            with suppress(psutil.Error):
                family += process.children(recursive=True)
            kill(family)
        print(self.log.read_text())
        return self.log.read_text()


def steps_in(text):
    return [line.split()[2] for line in text.splitlines() if line.startswith("$ verl-pepo")]


def assert_is_whole(folder, text):
    assert list(read_metrics(folder / "train")) == [1, 2, 3, 4, 5]
    results = [entry["result"] for entry in json.loads((folder / "eval/eval.json").read_text())["benchmarks"].values()]
    assert [(result["replies"], result["rule"]) for result in results] == [(60, "published"), (54, "published")]
    assert f"{results[0]['accuracy']:.2f} (45.00)" in text and "not the paper's experiment" in text


def test_a_table_goes_on_after_interruptions_in_training_and_in_evaluation(tiny, tmp_path):
    command, folder = Command(tmp_path, tiny()), tmp_path / RUN
    first = command(code=143, stop_when=lambda: read_metrics(folder / "train"))
    assert steps_in(first) == ["prepare", "prepare", "train"] and "is saved" in first
    saved = read_metrics(folder / "train")
    assert len(saved) < 5
    assert "seed was not set, now 1" in command("seed=1", code=2)

    responses = folder / "eval/puzzlevqa-test.jsonl"
    second = command(code=143, stop_when=lambda: responses.exists() and responses.stat().st_size)
    assert steps_in(second) == ["train", "eval"] and read_metrics(folder / "train")[1] == saved[1]
    third = command()
    assert steps_in(third) == ["eval"] and "resuming after" in third
    assert_is_whole(folder, third)

    (checkpoint,) = folder.glob("train/global_step_*/actor")
    config = load_config(overrides(tiny()))
    size = sum(file.stat().st_size for file in checkpoint.glob("*.pt"))
    print("checkpoint:", size, "estimate:", estimate := checkpoint_bytes(config, parameters_of(config)))
    assert estimate == pytest.approx(size, rel=0.1)

    checkpoint.rename(tmp_path / "elsewhere")
    last = command()
    assert not steps_in(last)
    assert_is_whole(folder, last)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The flag that submits to it, its address for `ray.init`, and the variables of its clients."""
    home = tmp_path_factory.mktemp("home")
    # With this file, Ray's dashboard does not ask cloud metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
    variables = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16), **LOOPBACK_ONLY, **NO_TELEMETRY}
    variables |= {"HOME": str(home), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    env = environment(VERL_USE_EXTERNAL_MODULES="", RAY_prestart_worker_first_driver="0", **variables)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with (log := home / "cluster.log").open("w") as out:
        nodes = psutil.Popen([sys.executable, "-c", NODES, str(port)], env=env, cwd=home, stdout=out, stderr=out)
    try:
        deadline = time.monotonic() + 300
        while not (address := re.search(r"listening at (\S+)\n", log.read_text())):
            assert nodes.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(1)
        yield f"--submit=http://127.0.0.1:{port}", address[1], variables
    finally:
        with suppress(psutil.Error):
            kill([*nodes.children(recursive=True), nodes])


def test_a_job_evaluates_and_its_failure_is_passed_on(cluster, tiny, tmp_path):
    submit, _, variables = cluster
    command = Command(tmp_path, tiny(), "base", **variables)
    text = command(submit)
    assert steps_in(text) == ["prepare", "prepare", "eval"] and re.search(r"\| base \| +[\d.]+ \(31.80\)", text)
    command.arguments[-1] = "--eval-args=--max-tokens 4"
    refused = command(submit, code=2)
    assert "other settings" in refused and "has failed" in refused


@pytest.mark.parametrize(("gpus", "message"), [(1, "nothing does not exist"), (2, "needs 2 GPU(s) on one node")])
def test_a_step_gets_its_gpus_on_another_node_or_is_refused(cluster, gpus, message):
    _, address, variables = cluster
    arguments = [sys.executable, *on_a_node(address, gpus, ["export", "nothing", "--out=nowhere"])]
    env = environment(**variables)
    task = subprocess.run(arguments, env=env, capture_output=True, text=True, timeout=300, check=False)
    assert task.returncode and message in task.stdout + task.stderr, task


def test_a_job_trains_and_evaluates(cluster, tiny, tmp_path):
    submit, _, variables = cluster
    text = Command(tmp_path, tiny(), **variables)(submit)
    assert steps_in(text) == ["prepare", "prepare", "train", "eval"]
    assert_is_whole(tmp_path / RUN, text)
