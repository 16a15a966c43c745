"""Runs symbolic grading in a child process that can be ended: SymPy can take for ever on a short input.

veRL calls rewards from threads, where signal time-outs do not work. The child's own limit is on processor time, so
that a verdict does not depend on how busy the machine is. The limits here only catch a child that does not run.
"""

import atexit
import json
import select
import subprocess
import sys
import threading
from pathlib import Path

_RESPONSE_LIMIT_SECONDS = 30
_START_LIMIT_SECONDS = 120


class _Grader:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        atexit.register(self._stop)

    def equivalent(self, answer: str, truth: str, library: str = "mathruler") -> bool | None:
        """None if the grader reached its time or memory limit."""
        with self._lock:
            if self._child is None or self._child.poll() is not None:
                self._start()
            assert self._child and self._child.stdin
            self._child.stdin.write(json.dumps([library, answer, truth]).encode() + b"\n")
            verdict = self._read(_RESPONSE_LIMIT_SECONDS)
            if verdict:
                return json.loads(verdict)
            self._stop()
            return None

    def _start(self) -> None:
        # The child leaves when its input closes, so it does not outlive this process.
        command = [sys.executable, "-P", str(Path(__file__).with_name("symbolic.py"))]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        if not self._read(_START_LIMIT_SECONDS):
            self._stop()
            raise RuntimeError("The symbolic grader did not start; its error is above.")

    def _read(self, seconds: float) -> bytes:
        assert self._child and self._child.stdout
        waiting = select.poll()
        waiting.register(self._child.stdout, select.POLLIN)
        return self._child.stdout.readline() if waiting.poll(seconds * 1000) else b""

    def _stop(self) -> None:
        if self._child:
            self._child.kill()
            self._child.communicate()
        self._child = None


equivalent = _Grader().equivalent
