"""A child process that answers requests. Unlike a thread it can always be ended, and a crash takes only itself."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

_START_SECONDS = 300


class NotStarted(RuntimeError):
    """The child ended or hung before it could take a request."""


class ChildProcess:
    """Runs a module that calls `serve`, for one thread at a time. A request starts it if it is not running."""

    def __init__(self, module: str, arguments: Sequence[str] = ()) -> None:
        self._module, self._arguments = module, arguments
        self.process: subprocess.Popen[bytes] | None = None

    def ask(self, *request: Any, seconds: float) -> Any:
        """Returns the answer. Without one it ends the child, and raises a TimeoutError or a ChildProcessError."""
        if self.process is None or self.process.poll() is not None:
            self._start()
        return self._answer(request, seconds)

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self._pipe.close()

    def _start(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", self._module, str(theirs.fileno()), *self._arguments],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=2,  # `eval` has its table on standard output
                pass_fds=[theirs.fileno()],
            )
        try:
            self._answer(None, _START_SECONDS)
        except (TimeoutError, ChildProcessError):
            raise NotStarted(f"The process of {self._module} did not start; its error is above.") from None

    def _answer(self, request: tuple | None, seconds: float) -> Any:
        try:
            self._pipe.send(request)
            if self._pipe.poll(seconds):
                return self._pipe.recv()
        except (EOFError, OSError):
            self.stop()
            raise ChildProcessError from None
        self.stop()
        raise TimeoutError


def serve(answer: Callable[..., Any]) -> NoReturn:
    """Answers requests in the child until the parent's end closes, so that the child does not outlive its parent.

    The child's first argument is its end of the pipe, and the `arguments` of its `ChildProcess` follow.
    """
    pipe = Connection(int(sys.argv[1]))
    try:
        while True:
            request = pipe.recv()
            pipe.send(None if request is None else answer(*request))  # None only asks whether it has started
    except (EOFError, OSError):
        sys.stdout.flush()
        os._exit(0)  # without waiting for threads that an answer has left
