"""The Python stacks of a launch's workers on this machine.

A worker that has loaded veRL writes its own into the registry when it gets a signal. That needs neither its interpreter
lock nor a right to trace processes, which containers lack. py-spy, which comes with Ray, is tried on the others.
"""

import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from verl_pepo.workers.process_registry import STACK_SIGNAL, ProcessRegistry

_WORKERS = ("ray::", "VLLM::")
_ANSWER_SECONDS = 2


def worker_stacks(launch: str) -> list[tuple[str, str]]:
    """Returns each worker's heading and its threads' stacks. A stopped worker is continued, so that it can answer."""
    registry, stacks = ProcessRegistry(launch), []
    for process in registry.processes():
        with suppress(psutil.Error, OSError):
            title = " ".join(process.cmdline()).strip()
            if title.startswith(_WORKERS) and not title.startswith("ray::IDLE"):
                heading = f"{title}, pid {process.pid}, {process.status()}"
                stacks.append((heading, _asked(process, registry) if _answers(process, registry) else _spied(process)))
    return stacks


def _answers(process: psutil.Process, registry: ProcessRegistry) -> bool:
    caught = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())
    return bool(caught and int(caught[1], 16) >> (STACK_SIGNAL - 1) & 1) and registry.is_open(process.pid)


def _asked(process: psutil.Process, registry: ProcessRegistry) -> str:
    with registry.path.open(errors="replace") as file:
        file.read()
        process.send_signal(STACK_SIGNAL)
        process.resume()
        text, deadline = "", time.monotonic() + _ANSWER_SECONDS
        while time.monotonic() < deadline:
            time.sleep(0.1)
            more = file.read()
            if "most recent call first" in text and not more:
                break
            text += more
    return text or "It did not answer. It may be waiting in the kernel, for a disk or a device.\n"


def _spied(process: psutil.Process) -> str:
    program = shutil.which("py-spy", path=Path(sys.executable).parent) or "py-spy"
    try:
        command = [program, "dump", "--nonblocking", "--pid", str(process.pid)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"py-spy could not read it: {error}\n"
    return done.stdout + done.stderr
