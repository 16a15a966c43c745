"""Real runs: the command line in a process of its own, on a Ray of its own."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
import torch
from PIL import Image

from verl_pepo.checkpoints.run_folder import STACKS, read_metrics
from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows

ROOT = Path(__file__).parents[2]
HOOKS = "tests.runs.recorder,tests.runs.faults,tests.runs.moments"
_TIMEOUT = 900


@dataclass
class Run:
    folder: Path
    code: int = 0
    log: str = ""
    addresses: set = field(default_factory=set)  # that its processes listened on or connected to
    left_behind: list = field(default_factory=list)
    # As they were when it ended, since a later launch may use the folder.
    checkpoints: list = field(default_factory=list)  # the steps that have shards
    stacks: str = ""

    @property
    def error(self):
        """The launcher's closing message."""
        (line,) = (line for line in self.log.splitlines() if line.startswith("error: "))
        return line

    @property
    def steps(self):
        return {step: metrics for step, metrics in read_metrics(self.folder).items() if step}

    def series(self, name):
        return [metrics[name] for metrics in self.steps.values()]

    def batch(self, step):
        """What the driver held before that step's update."""
        return torch.load(self.folder / f"batch_{step}.pt", weights_only=False)


def write_data(folder, images=(1, 0, 2, 1)):
    """A row for each entry, with that many images."""
    rng = np.random.default_rng(0)
    rows = [
        Row(
            str(index),
            IMAGE_MARKER * count + f"Question {index}?",
            [Image.fromarray(rng.integers(0, 255, (60, 60 + 70 * nth, 3), np.uint8)) for nth in range(count)],
            "1",
        )
        for index, count in enumerate(images)
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for split in ("train", "test"):
        write_rows(rows, "generated", folder / f"{split}.parquet")
    return folder


def small_run(folder, model, images=(1, 0, 2, 1)):
    """Overrides for a few steps on a random model, all under veRL's own names."""
    return [
        f"actor_rollout_ref.model.path={model}",
        f"trainer.default_local_dir={folder / 'run'}",
        f"data.train_files={write_data(folder / 'data', images) / 'train.parquet'}",
        f"data.val_files={folder / 'data' / 'test.parquet'}",
        "data.train_batch_size=4",
        "data.max_prompt_length=256",
        "data.max_response_length=8",
        "actor_rollout_ref.rollout.n=4",
        "actor_rollout_ref.actor.optim.lr=1e-3",
        "reward.custom_reward_function.path=pkg://tests.runs.rewards",
        "reward.custom_reward_function.name=checksum",
        "trainer.total_training_steps=3",
        "trainer.val_before_train=False",
    ]


def train(folder, model, *overrides, images=(1, 0, 2, 1), **kwargs):
    arguments = ["-m", "verl_pepo", "train", "hardware=cpu", *small_run(folder, model, images), *overrides]
    return launch(folder / "run", arguments, **kwargs)


def environment(**more):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("VERL_", "RAY_"))}
    return inherited | {"PYTHONPATH": str(ROOT), "VERL_USE_EXTERNAL_MODULES": HOOKS} | more


def launch(folder, arguments, env=None, succeeds=True, once=None, then=None, tidies=True):
    """When the file `once` appears in the run's folder, `then` gets its processes, and it has two minutes to end.

    The launcher is the first of them, and leads a process group. Unless `tidies`, the caller ends `left_behind`.
    """
    run, log, family = Run(folder), folder.with_suffix(".log"), {}
    with log.open("w") as out:
        command, variables = [sys.executable, *arguments], environment(**env or {})
        process = psutil.Popen(command, env=variables, stdout=out, stderr=subprocess.STDOUT, preexec_fn=_as_in_a_shell)
        looked, deadline = 0, time.monotonic() + _TIMEOUT
        try:
            while process.poll() is None:
                assert time.monotonic() < deadline, f"the run hangs; see {log}"
                is_time = once and (folder / once).exists()
                if is_time or time.monotonic() > looked + 2:
                    with suppress(psutil.Error):
                        family |= dict.fromkeys([process, *process.children(recursive=True)])
                    run.addresses |= _addresses({member.pid for member in family})
                    looked = time.monotonic()
                if is_time:
                    once, deadline = None, looked + 120
                    if then:
                        then(list(filter(is_alive, family)))
                time.sleep(0.1)
            deadline = time.monotonic() + 15
            while tidies and any(map(is_alive, family)) and time.monotonic() < deadline:
                time.sleep(0.1)
            run.left_behind = list(filter(is_alive, family))
        finally:
            if tidies or process.poll() is None:
                kill(family)
    run.code, run.log = process.wait(), log.read_text(errors="replace")
    run.checkpoints = sorted(int(path.parent.name.rpartition("_")[2]) for path in folder.glob("global_step_*/actor"))
    run.stacks = (folder / STACKS).read_text() if (folder / STACKS).exists() else ""
    assert (run.code == 0) == succeeds and not once, f"exit code {run.code}; see {log}\n{run.log[-4000:]}"
    return run


def _as_in_a_shell():
    os.setpgrp()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests that run in the background inherit it as ignored


def kill(processes):
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def is_alive(process):
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _addresses(pids):
    return {
        (link.raddr or link.laddr).ip.removeprefix("::ffff:")
        for link in psutil.net_connections("tcp")
        if link.pid in pids and (link.raddr or link.status == psutil.CONN_LISTEN)
    }
