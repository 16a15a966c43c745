"""A process in which tools run. Unlike a thread it can always be ended, and a crash takes only itself."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.tools.functions import Result, call, functions_in

_START_SECONDS = 300
_OWN_ALARM_SECONDS = 5  # after the time-out; it ends a hung tool whose parent has been killed


class ToolProcess:
    """For one thread. It starts at the first call, and again after a call that has ended it."""

    def __init__(self, files: Sequence[Path], seconds: float) -> None:
        self._files, self._seconds = files, seconds
        self._child: subprocess.Popen[bytes] | None = None

    def call(self, name: str, arguments: Mapping[str, Any], images: Sequence[Image.Image]) -> Result:
        if self._child is None or self._child.poll() is not None:
            self._start()
        try:
            self._pipe.send((name, arguments, images, self._seconds + _OWN_ALARM_SECONDS))
            if self._pipe.poll(self._seconds):
                return self._pipe.recv()
            result = Result(f"It did not finish in {self._seconds:g} s.", fault="timed_out")
        except (EOFError, OSError):
            result = Result("It crashed.", fault="raised")
        self._stop()
        return result

    def _start(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), *map(str, self._files)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=2,  # `eval` has its table on standard output
                pass_fds=[theirs.fileno()],
            )
        try:
            has_started = self._pipe.poll(_START_SECONDS) and self._pipe.recv()
        except (EOFError, OSError):
            has_started = False
        if not has_started:
            self._stop()
            files = ", ".join(map(str, self._files))
            raise UserError(f"A process for the tools in {files} did not start. Check that they import on every node.")

    def _stop(self) -> None:
        assert self._child
        self._child.kill()
        self._child.wait()
        self._pipe.close()


def _serve(pipe: Connection, files: Sequence[Path]) -> None:
    """Until the parent's end closes, so that this process does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    functions = functions_in(files)
    try:
        pipe.send(True)
        while True:
            name, arguments, images, seconds = pipe.recv()
            signal.setitimer(signal.ITIMER_REAL, seconds)
            result = call(functions[name], arguments, images)
            signal.setitimer(signal.ITIMER_REAL, 0)
            pipe.send(result)
    except (EOFError, OSError):
        sys.stdout.flush()
        os._exit(0)  # without waiting for threads that a tool has left


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), list(map(Path, sys.argv[2:])))
