"""Trainers in processes of their own that take a step each in turn. The one that waits is suspended.

A run of ours loads this module through VERL_USE_EXTERNAL_MODULES.
"""

import os
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from types import ModuleType
from typing import Any

import psutil
from wrapt import when_imported

_ADDRESS = "BENCHMARK_TURNS"


def between_steps() -> None:
    """A trainer calls this before each step. So a step's time is everything up to the start of the next."""
    _referee().send(None)
    _referee().recv()


@cache
def _referee() -> Connection:
    return Client(os.environ[_ADDRESS])


@when_imported("verl.trainer.ppo.v1.trainer_base")
def _wait_before_each_step(module: ModuleType) -> None:
    step = module.PPOTrainer.step

    def in_turn(*args: Any, **kwargs: Any) -> Any:
        between_steps()
        return step(*args, **kwargs)

    module.PPOTrainer.step = in_turn


class Player:
    """A trainer's process with all its children. It is built when they are ready for the first step."""

    def __init__(self, arguments: Sequence[str], log: Path, env: dict[str, str]) -> None:
        self.at_peak = Counter[str]()  # bytes by process
        self._log, address = log, str(log.with_suffix(".socket"))
        with Listener(address) as listener, log.open("wb") as out:
            command = [sys.executable, *arguments]
            self._process = psutil.Popen(command, env=env | {_ADDRESS: address}, stdout=out, stderr=subprocess.STDOUT)
            accepting = threading.Thread(target=lambda: setattr(self, "_line", listener.accept()), daemon=True)
            accepting.start()
            self._line: Connection
            while accepting.is_alive():
                self._check()
                accepting.join(0.5)
        self._wait()

    def __enter__(self) -> "Player":
        return self

    def __exit__(self, *_: object) -> None:
        self.end()

    def step(self) -> float:
        self._each("resume")
        time.sleep(1)  # for timers that came due meanwhile
        start = time.perf_counter()
        self._line.send(None)
        return self._wait() - start

    @contextmanager
    def measuring_memory(self) -> Iterator[None]:
        """The peak of the processes' proportional set sizes. Reading them takes time, so time nothing meanwhile."""
        done = threading.Event()

        def sample() -> None:
            while not done.wait(0.05):
                with suppress(psutil.Error):
                    sizes = Counter[str]()
                    for process in self._family():
                        sizes[self._name(process)] += process.memory_full_info().pss
                    self.at_peak = max(self.at_peak, sizes, key=Counter.total)

        thread = threading.Thread(target=sample)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @property
    def peak_bytes(self) -> int:
        return self.at_peak.total()

    def peak_resident_bytes(self) -> int:
        """Of the first process alone, as the kernel has counted it."""
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024

    def end(self) -> None:
        family = self._family()
        self._each("kill")
        psutil.wait_procs(family, timeout=30)

    def _wait(self) -> float:
        while not self._line.poll(1):
            self._check()
        now = time.perf_counter()
        try:
            self._line.recv()
        except EOFError:
            self._process.wait()
            self._check()
        self._each("suspend")
        return now

    def _check(self) -> None:
        if self._process.poll() is not None:
            sys.exit(f"{self._log.read_text(errors='replace')[-3000:]}\nThe trainer has ended early.")

    def _name(self, process: psutil.Process) -> str:
        """Ray names a worker after its class."""
        title = "".join(process.cmdline()[:1])
        if title.startswith("ray::"):
            return title.removeprefix("ray::").partition(".")[0].strip()
        return "launcher" if process.pid == self._process.pid else "others"

    def _family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            return [self._process, *self._process.children(recursive=True)]
        return []

    def _each(self, action: str) -> None:
        for process in self._family():
            with suppress(psutil.Error):
                getattr(process, action)()
