"""Ray starts its processes in the launcher's process group.

A signal to the whole group, as `timeout` sends it, would end Ray before the step is saved. We give each a session.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from subprocess import Popen
from typing import Any
from unittest.mock import patch

from ray._private import services

from verl_pepo.patches import recorded


@recorded
def applied(note_process: Callable[[int], None]) -> AbstractContextManager:
    """Returns the context in which to start Ray. `note_process` gets each pid, so that the caller can end them."""
    original = services.ConsolePopen

    def start(*args: Any, **options: Any) -> Popen:
        process = original(*args, **options, start_new_session=True)
        note_process(process.pid)
        return process

    return patch.object(services, "ConsolePopen", start)
