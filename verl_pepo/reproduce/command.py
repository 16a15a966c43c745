"""Runs one of our commands in a process of its own, for `reproduce` and for the benchmarks that need several runs."""

import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO

from verl_pepo.errors import UserError
from verl_pepo.redaction import redacted
from verl_pepo.terminal_text import inform

_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_command(command: Sequence[str], arguments: Sequence[str] | None = None, log: IO[bytes] | None = None) -> None:
    """Passes a signal on to the step, and ends only after it, since `train` saves before it exits."""
    inform(f"\n$ {as_typed(redacted(command))}")
    received: list[int] = []
    step: subprocess.Popen | None = None

    def pass_on(number: int, _: object) -> None:
        received.append(number)
        if step and not (number == signal.SIGINT and _has_the_keyboard()):
            step.send_signal(number)

    stops = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]  # as by nohup
    handlers = {number: signal.signal(number, pass_on) for number in stops}
    try:
        arguments = arguments or ["-m", "verl_pepo", *command]
        step = subprocess.Popen([sys.executable, *arguments], stdout=log or 2, stderr=log)  # stdout is for the table
        if received:
            step.send_signal(received[0])
        code = step.wait()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if stop := next((number for number in _STOPS if number in received or code in (128 + number, -number)), None):
        with suppress(OSError):  # the terminal may be gone
            inform("The same command goes on from here.")
        raise KeyboardInterrupt if stop == signal.SIGINT else SystemExit(128 + stop)
    if code:
        raise UserError(f"`{command[0]}` ended with exit code {code}.")


def _has_the_keyboard() -> bool:
    """Tells whether this process is in the foreground, so that Ctrl-C has reached the step as well."""
    for stream in (0, 2):
        with suppress(OSError):
            return os.tcgetpgrp(stream) == os.getpgrp()
    return False


def as_typed(command: Sequence[str]) -> str:
    return shlex.join(["verl-pepo", *command])


def as_words(flags: Mapping[str, object]) -> list[str]:
    """Spells out the flags that have a value."""
    return [word for flag, value in flags.items() if value for word in (flag, str(value))]


def absolute_if_local(name: str) -> str:
    """Makes a path absolute, and leaves a hub id as it is."""
    path = os.path.expanduser(name)
    return os.path.abspath(path) if os.path.exists(path) else name
