"""The child process in which tools run."""

import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image

from verl_pepo.child_process import ChildProcess, NotStarted, serve
from verl_pepo.errors import UserError
from verl_pepo.tools.functions import Result, call, functions_in

_ALARM_DELAY_SECONDS = 5  # after the time-out; the alarm ends a hung tool whose parent has been killed


class ToolProcess(ChildProcess):
    def __init__(self, files: Sequence[Path], seconds: float) -> None:
        super().__init__(__name__, list(map(str, files)))
        self._seconds = seconds

    def call(self, name: str, arguments: Mapping[str, Any], images: Sequence[Image.Image]) -> Result:
        try:
            return self.ask(name, arguments, images, self._seconds + _ALARM_DELAY_SECONDS, seconds=self._seconds)
        except TimeoutError:
            return Result(f"It did not finish in {self._seconds:g} s.", fault="timed_out")
        except ChildProcessError:
            return Result("It crashed.", fault="raised")
        except NotStarted:
            files = ", ".join(self._arguments)
            raise UserError(
                f"A process for the tools in {files} did not start. Check that they import on every node."
            ) from None


def _call_with_alarm(
    functions: Mapping[str, Callable], name: str, arguments: dict, images: Sequence[Image.Image], seconds: float
) -> Result:
    signal.setitimer(signal.ITIMER_REAL, seconds)
    result = call(functions[name], arguments, images)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return result


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    serve(partial(_call_with_alarm, functions_in(list(map(Path, sys.argv[2:])))))
