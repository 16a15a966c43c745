"""What a launch clears, and what it must leave alone. Real processes and real shared memory, without Ray."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from tests.runs.launcher import is_alive, kill
from verl_pepo.errors import UserError
from verl_pepo.workers.process_registry import new_launch
from verl_pepo.workers.stacks import worker_stacks

# A worker with a spawned engine that knows nothing of us, as vLLM's. Each prints its pid and a file in /dev/shm.
WORKER = """
import mmap, multiprocessing, os, time
from multiprocessing.shared_memory import SharedMemory

def engine():
    os.setsid()
    memory = SharedMemory(create=True, size=64)
    print(os.getpid(), memory.name, flush=True)
    time.sleep(120)

def waits_for_ever():
    with open(f"/dev/shm/torch_{os.getpid()}_1_0", "x+b") as file:
        file.truncate(64)
        memory = mmap.mmap(file.fileno(), 64)
    print(os.getpid(), os.path.basename(file.name), flush=True)
    multiprocessing.get_context("spawn").Process(target=engine).start()
    time.sleep(120)

if __name__ == "__main__":
    from verl_pepo.workers.process_registry import join
    join(os.environ["VERL_PEPO_LAUNCH"])
    waits_for_ever()
"""
LAUNCHER = """
import subprocess, sys
from verl_pepo.workers.process_registry import new_launch
with new_launch() as registry:
    subprocess.Popen(["ray::Worker", sys.argv[1]], executable=sys.executable)
    print(registry.launch, flush=True)
    while sys.stdin.readline():
        registry.note_all()
        print("noted", flush=True)
"""


class Launch:
    def __init__(self, script):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # A worker's title hides where its interpreter is, and so its packages.
        env = os.environ | {"PYTHONEXECUTABLE": sys.executable, "__PYVENV_LAUNCHER__": sys.executable}
        self.launcher = psutil.Popen([sys.executable, "-c", LAUNCHER, script], env=env, **pipes)
        self.name = self.launcher.stdout.readline().strip()
        pids, names = zip(*(self.launcher.stdout.readline().split() for _ in range(2)), strict=True)
        self.processes = [psutil.Process(int(pid)) for pid in pids]
        self.files = [Path("/dev/shm", name) for name in names]

    def note(self):
        print(file=self.launcher.stdin, flush=True)
        assert self.launcher.stdout.readline() == "noted\n"

    def left(self):
        return [*map(is_alive, self.processes), *map(Path.exists, self.files)]


@pytest.fixture
def launch(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    (tmp_path / "worker.py").write_text(WORKER)
    started = []
    yield lambda: started.append(Launch(tmp_path / "worker.py")) or started[-1]
    for each in started:
        kill([each.launcher, *each.processes])
        each.launcher.communicate()
        for file in each.files:
            file.unlink(missing_ok=True)


def test_a_launch_clears_its_own_and_spares_a_live_one(launch, tmp_path):
    other, own = launch(), launch()
    own.processes[0].suspend()
    own.launcher.communicate(timeout=30)
    assert not any(own.left()) and all(other.left())
    assert [path.suffix[1:] for path in tmp_path.glob("verl-pepo-*/*")] == [other.name]


def test_the_next_launch_clears_an_orphan_of_a_killed_one(launch):
    killed = launch()
    killed.note()
    kill([killed.launcher, killed.processes[0]])
    killed.launcher.wait()
    assert all(killed.left()[1:])
    with new_launch():
        assert not any(killed.left())


def test_a_reader_of_the_registry_and_a_later_owner_of_a_pid_are_spared(launch):
    with new_launch() as registry, registry.path.open() as file:
        bystander = psutil.Popen(["sleep", "60"], stdin=file)
        with registry.path.open("a") as writer:
            writer.write(f"PROCESS:{bystander.pid}:1\n")
    assert is_alive(bystander)
    bystander.kill()
    bystander.wait()


def test_a_folder_that_others_can_write_to_is_not_trusted(launch, tmp_path):
    (folder := tmp_path / f"verl-pepo-{os.getuid()}").mkdir()
    folder.chmod(0o777)
    with pytest.raises(UserError, match="only you can write to"), new_launch():
        pass


def test_a_stopped_worker_gives_its_stack(launch):
    run = launch()
    run.processes[0].suspend()
    while run.processes[0].status() != psutil.STATUS_STOPPED:
        time.sleep(0.01)
    ((heading, stack),) = worker_stacks(run.name)
    assert heading.endswith(f"pid {run.processes[0].pid}, stopped") and "in waits_for_ever" in stack
