"""Ends the job when a worker dies, when nothing advances, or on a signal. veRL would wait for ever.

The driver is first asked to save, if it has a finished step that is not saved.

One thread talks to Ray, and may hang with it. Another keeps the time, and ends this process itself if Ray will not.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import ray
from omegaconf import DictConfig
from ray._private.state import actors
from ray.actor import ActorHandle

from verl_pepo.checkpoints.run_folder import STACKS, how_to_go_on
from verl_pepo.errors import UserError
from verl_pepo.launch import cluster
from verl_pepo.launch.environment import is_local
from verl_pepo.launch.terminal import Terminal
from verl_pepo.settings import trainer_options
from verl_pepo.storage import write_atomically
from verl_pepo.workers import status
from verl_pepo.workers.process_registry import ProcessRegistry
from verl_pepo.workers.stacks import worker_stacks

_POLL_SECONDS, _TICK_SECONDS = 0.5, 0.1
_DEATH_POLLS, _REGISTRY_POLLS = 4, 20  # the polls from one look to the next
_ECHO_SECONDS = 0.5  # `timeout` and other wrappers deliver one signal twice
_CAUSE_SECONDS = 2  # after a death, for the worker's last lines and for the driver to raise a better error
_STACK_SECONDS, _ENDING_SECONDS, _HURRIED_SECONDS = 20, 30, 3
_SAVE_SECONDS = 3600  # after a failure no scheduler waits, so a large checkpoint may take its time
_ROLES = {
    "WorkerDict": "actor or reference",
    "AgentLoopWorkerTQ": "rollout",
    "TransformersServer": "rollout",
    "vLLMHttpServer": "rollout",
    "RewardLoopWorker": "reward",
    "TaskRunnerV1": "driver",
}


class Watchdog:
    """`failure` or `signal` says why the job has ended early."""

    def __init__(
        self,
        config: DictConfig,
        registry: ProcessRegistry,
        terminal: Terminal,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.failure: str | None = None
        self.signal: int | None = None
        self._registry, self._terminal, self._clock = registry, terminal, clock
        self._is_local = is_local(config)
        self._folder = Path(config.trainer.default_local_dir)
        self._timeout, self._grace = trainer_options(config).stall_timeout_s, trainer_options(config).stop_grace_s
        self._driver: ActorHandle | None = None
        # What Ray last said about the job.
        self._position = status.Position()
        self._in_reward = False
        self._actors = 0
        self._seen_at_last_tick: tuple[status.Position, int] | None = None
        self._ticked_at = clock()
        self._idle_seconds = self._signalled_at = 0.0
        self._has_told_of_saving = self._is_hurried = False
        self._ending_since: float | None = None
        self._failed_at: float | None = None  # while the driver has the chance to save
        self._released, self._done = threading.Event(), threading.Event()
        self._poller = threading.Thread(target=self._poll, daemon=True)
        self._signals: list[int] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            stops = signal.SIGTERM, signal.SIGINT, signal.SIGHUP
            self._signals = [number for number in stops if signal.getsignal(number) != signal.SIG_IGN]  # as by nohup
        handlers = {number: signal.signal(number, self._on_signal) for number in self._signals}
        timekeeper = threading.Thread(target=self._keep_time, daemon=True)
        timekeeper.start()
        try:
            yield
        finally:
            self._done.set()
            timekeeper.join()
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def take_signals(self) -> None:
        """Ray installs handlers of its own when it starts."""
        signal.alarm(0)  # with which they would abort this process three seconds after SIGTERM
        for number in self._signals:
            signal.signal(number, self._on_signal)

    def guard(self, driver: ActorHandle) -> None:
        """Until `release`, the job is ended by killing the Ray actor `driver`, so that the wait for it raises."""
        self._driver = driver
        self._poller.start()

    def release(self) -> None:
        """Ends the job's workers, and leaves Ray to be shut down."""
        self._end()
        self._released.set()
        if self._driver is not None:
            self._poller.join(timeout=_HURRIED_SECONDS)
        if self._is_local:
            self._registry.note_all()
        elif self._driver is not None:
            cluster.clear_launch(self._registry.launch, self._driver)

    @property
    def has_ended_the_job(self) -> bool:
        return self._ending_since is not None

    def last_words(self) -> str:
        assert self.signal
        return f"Stopped by {signal.Signals(self.signal).name}. {how_to_go_on(self._folder)}"

    def _on_signal(self, number: int, _: object) -> None:
        if self.signal is None:
            self._signalled_at, self.signal = self._clock(), number
        elif self._clock() - self._signalled_at > _ECHO_SECONDS:
            self._is_hurried = True

    def _poll(self) -> None:
        polls = 0
        while not self._released.wait(_POLL_SECONDS):
            with suppress(ray.exceptions.RayError):  # a Ray that stays silent is a stall
                if self._ending_since:
                    ray.kill(self._driver)
                    break
                self._show_messages()
                if self.signal or self._failed_at:
                    status.ask_to_stop(after_failure=bool(self._failed_at))
                self._position, self._in_reward = status.position(), status.waits_for_a_reward()
                polls += 1
                if polls % _DEATH_POLLS == 0:
                    self._actors = len(_actors("ALIVE"))
                    if not self._failed_at and (death := first_death()) and not self._released.wait(_CAUSE_SECONDS):
                        self._fail(f"Training stopped: {death}", may_save=status.position().has_unsaved_step)
            if self._is_local and polls % _REGISTRY_POLLS == 0:
                self._registry.note_all()
        with suppress(ray.exceptions.RayError):
            self._show_messages()

    def _show_messages(self) -> None:
        for message in status.take_messages():
            if message.is_warning:
                self._terminal.warn(message.text)
            else:
                self._terminal.say(message.text, message.steps)

    def _keep_time(self) -> None:
        while not self._done.wait(_TICK_SECONDS):
            self._tick()

    def _tick(self) -> None:
        """Takes every decision that depends on the time."""
        now, seen = self._clock(), (self._position, self._actors)
        if seen == self._seen_at_last_tick:
            self._idle_seconds += min(now - self._ticked_at, 1)  # so that time spent suspended does not count
        else:
            self._idle_seconds = 0
        self._seen_at_last_tick, self._ticked_at = seen, now
        if self._is_hurried or (self._ending_since and now - self._ending_since > _ENDING_SECONDS):
            self._exit()
        elif self._ending_since:
            return
        elif self.signal and self._position.phase == status.START_UP:
            self._end()
        elif self.signal and not self._has_told_of_saving:
            self._has_told_of_saving = True
            self._terminal.hush()
            self._terminal.tell(
                f"Saving the last finished step, for at most {self._grace:g} s. A second signal exits at once."
            )
        elif self.signal and now - self._signalled_at > self._grace:
            self._terminal.tell(f"trainer.stop_grace_s={self._grace:g} has run out {self._where()}.")
            self._end()
        elif self._failed_at:
            if now - self._failed_at > (_SAVE_SECONDS if self._position.phase == status.SAVE else self._grace):
                self._end()
        elif self._timeout and self._idle_seconds > self._timeout:
            self._end_stalled()

    def _fail(self, failure: str, may_save: bool) -> None:
        self.failure = self.failure or failure
        if not may_save:
            self._end()
            return
        self._terminal.hush()
        self._terminal.tell("The run has failed. Saving the last finished step, if the actor still holds it.")
        self._failed_at = self._clock()

    def _end(self) -> None:
        self._terminal.hush()
        self._ending_since = self._ending_since or self._clock()

    def _where(self) -> str:
        phase, step = self._position.phase, self._position.step
        if phase == status.START_UP:
            return "in start-up"
        is_reward = self._in_reward and phase in (status.ROLLOUT, status.VALIDATION)
        return f"in the {'reward' if is_reward else phase} of step {step}"

    def _end_stalled(self) -> None:
        what = f"Training stalled {self._where()}: nothing advanced for {self._timeout:g} s."
        self.failure = what  # a stopped worker goes on when it is asked for its stack, and the run may then end
        stacks = _within(_STACK_SECONDS + 2, self._stacks) or []
        stopped = "".join(f" A worker was stopped ({heading})." for heading, _ in stacks if ", stopped" in heading)
        try:
            write_atomically(
                self._folder / STACKS, [what, "\n", *(f"\n== {head}\n{text}" for head, text in stacks)], ""
            )
            found = f"The stacks of {len(stacks)} workers are in {self._folder / STACKS}."
        except UserError as error:
            found = str(error).removesuffix(" .")
        self.failure = f"{what}{stopped} {found} If the work is really that slow, raise trainer.stall_timeout_s."
        driver_is_free = self._position.phase in (status.ROLLOUT, status.VALIDATION)  # otherwise it waits for the actor
        self._fail(self.failure, may_save=driver_is_free and self._position.has_unsaved_step)

    def _stacks(self) -> list[tuple[str, str]]:
        if self._is_local:
            return worker_stacks(self._registry.launch)
        return cluster.stacks(self._registry.launch, _STACK_SECONDS) if ray.is_initialized() else []

    def _exit(self) -> NoReturn:
        """Ends this process without the main thread, which is waiting for Ray."""
        try:
            if not self._is_local and self._driver is not None:
                _within(_HURRIED_SECONDS, lambda: cluster.clear_launch(self._registry.launch, self._driver))
            self._terminal.hush()
            self._registry.clear()
            if self.failure:
                self._terminal.tell(f"error: {self.failure}")
            else:
                self._terminal.tell(self.last_words() if self.signal else "error: Ray did not shut down.")
            self._terminal.close()
        finally:
            os._exit(128 + self.signal if self.signal and not self.failure else 2)


def first_death() -> str | None:
    """Describes the earliest of this job's Ray actors that ended without being asked to, and why."""
    for actor in sorted(_actors("DEAD"), key=lambda actor: actor["EndTime"]):
        if why := _unasked_cause(actor["DeathCause"]):
            name = actor["ActorClassName"].rpartition(".")[2]
            place = f"{name}, pid {actor['Pid']} on {actor['Address']['IPAddress']}"
            return f"the {_ROLES.get(name, 'Ray')} worker died ({place}). {why}"
    return None


def _actors(state: str) -> list[dict[str, Any]]:
    return list(actors(job_id=ray.get_runtime_context().worker.current_job_id, actor_state_name=state).values())


def _unasked_cause(cause: Any) -> str | None:
    kind = cause.WhichOneof("context")
    if kind is None:
        return None
    context = getattr(cause, kind)
    if kind == "creation_task_failure_context":
        return context.formatted_exception_string.strip().splitlines()[-1]
    if kind == "actor_died_error_context" and context.reason not in (context.WORKER_DIED, context.NODE_DIED):
        return None
    return " ".join(context.error_message.split()).partition(" Some common causes")[0]


def _within(seconds: float, function: Callable[[], Any]) -> Any:
    """Returns what `function` returns, or None if it has not by then."""
    results: list[Any] = []
    thread = threading.Thread(target=lambda: results.append(function()), daemon=True)
    thread.start()
    thread.join(seconds)
    return results[0] if results else None
