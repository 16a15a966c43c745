"""Runs symbolic grading in a child process that can be ended: SymPy can take for ever on a short input.

veRL calls rewards from threads, where signal time-outs do not work. The child's own limit is on processor time, so
that a verdict does not depend on how busy the machine is. The limit here only catches a child that does not run.
"""

import atexit
import threading

from verl_pepo.child_process import ChildProcess

_ANSWER_SECONDS = 30
_grader = ChildProcess("verl_pepo.rewards.maths.symbolic")
_lock = threading.Lock()
atexit.register(_grader.stop)


def equivalent(answer: str, truth: str, library: str = "mathruler") -> bool | None:
    """Returns the library's verdict, or None if the grader reached its time or memory limit."""
    with _lock:
        try:
            return _grader.ask(library, answer, truth, seconds=_ANSWER_SECONDS)
        except (TimeoutError, ChildProcessError):
            return None
