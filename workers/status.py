"""What a run's workers and its launcher tell each other through Ray's key-value store.

The driver says where it is, the agent loops whether they wait for a reward, and the launcher that the run should stop.
Our lines of progress and our warnings travel here too. Under a veRL script there is no launcher: they are printed, and
nothing is sent.
"""

import itertools
import json
import logging
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import ray
from ray.experimental import internal_kv

from verl_pepo.settings import LAUNCH
from verl_pepo.terminal_text import LOG_PREFIX, printable

START_UP, ROLLOUT, VALIDATION, SAVE = "start-up", "rollout", "validation", "save"
_advances = itertools.count(1)
_awaited_rewards = 0


class Position(NamedTuple):
    phase: str = START_UP
    step: int = 0
    advances: int = 0  # differs whenever something has moved, within a phase too
    has_unsaved_step: bool = False


class Message(NamedTuple):
    text: str
    is_warning: bool = False
    steps: tuple[int, int] | None = None  # done and in all, if the line reports a step


class _WarningSender(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING and _reaches_launcher():
            _send(Message(self.format(record), is_warning=True))
        else:
            logging.root.handle(record)


def has_launcher() -> bool:
    return LAUNCH in os.environ


def say(text: str, steps: tuple[int, int] | None = None) -> None:
    """Shows a line to the user."""
    if _reaches_launcher():
        _send(Message(text, steps=steps))
    else:
        print(LOG_PREFIX + printable(text), flush=True)


def send_warnings() -> None:
    """Sends the warnings that this package logs in this process to the launcher, which writes them to the log."""
    logger = logging.getLogger("verl_pepo")
    logger.addHandler(_WarningSender())
    logger.propagate = False


def take_messages() -> Iterator[Message]:
    """Yields what has been sent since the last call, oldest first."""
    for key in sorted(internal_kv._internal_kv_list(_key("message/"))):
        yield Message(*json.loads(internal_kv._internal_kv_get(key)))
        internal_kv._internal_kv_del(key)


def advance(phase: str, step: int, has_unsaved_step: bool = False) -> None:
    if has_launcher():
        internal_kv._internal_kv_put(_key("position"), json.dumps([phase, step, next(_advances), has_unsaved_step]))


def position() -> Position:
    return Position(*json.loads(internal_kv._internal_kv_get(_key("position")) or "[]"))


def ask_to_stop(after_failure: bool) -> None:
    internal_kv._internal_kv_put(_key("failed" if after_failure else "stop"), "1")


def is_asked_to_stop(after_failure: bool = False) -> bool:
    return has_launcher() and internal_kv._internal_kv_exists(_key("failed" if after_failure else "stop"))


def waits_for_a_reward() -> bool:
    return bool(internal_kv._internal_kv_list(_key("reward/")))


def forget(launch: str) -> None:
    internal_kv._internal_kv_del(f"verl_pepo/{launch}/", del_by_prefix=True)


@contextmanager
def waiting_for_a_reward() -> Iterator[None]:
    """Holds a key in the store for as long as this process waits for any reward."""
    global _awaited_rewards
    key = _key(f"reward/{ray.get_runtime_context().get_worker_id()}")
    _awaited_rewards += 1
    if _awaited_rewards == 1:
        internal_kv._internal_kv_put(key, "1")
    try:
        yield
    finally:
        _awaited_rewards -= 1
        if _awaited_rewards == 0:
            internal_kv._internal_kv_del(key)


def _reaches_launcher() -> bool:
    """A process that is no worker of Ray's, such as vLLM's engine, has only the log."""
    return has_launcher() and internal_kv._internal_kv_initialized()


def _send(message: Message) -> None:
    internal_kv._internal_kv_put(_key(f"message/{time.time_ns()}-{uuid.uuid4().hex}"), json.dumps(message))


def _key(name: str) -> str:
    return f"verl_pepo/{os.environ[LAUNCH]}/{name}"
