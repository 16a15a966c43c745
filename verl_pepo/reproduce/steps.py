"""Checks a request, and then lists, submits or takes its steps, each in a process of its own."""

import math
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from verl_pepo.errors import UserError
from verl_pepo.launch.config import override_key
from verl_pepo.launch.environment import is_local
from verl_pepo.network import could_be_hub_id
from verl_pepo.redaction import redacted
from verl_pepo.reproduce import cluster, disk
from verl_pepo.reproduce.data import Dataset, datasets_of
from verl_pepo.reproduce.request import Request
from verl_pepo.reproduce.results import results
from verl_pepo.reproduce.runs import Run, runs_of
from verl_pepo.storage import locked
from verl_pepo.terminal_text import inform

_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Plan:
    """What is still to do. Making one checks the request and the folder, and writes nothing."""

    def __init__(self, request: Request) -> None:
        self.request, self.runs = request, runs_of(request)
        self.datasets = datasets_of(request, (file for run in self.runs.values() for file in run.files))
        self._check_all_takes_effect()
        for dataset in self.datasets:
            dataset.check_source()
        for run in self.runs.values():
            run.check_folder()
        self.pending = [run for run in self.runs.values() if not run.is_done]
        for run in self.pending:
            run.check_config()
        self.needed = datasets_of(request, (file for run in self.pending for file in run.files))
        self.unprepared = [dataset for dataset in self.needed if not dataset.is_prepared]
        self.downloads = list(dict.fromkeys(filter(None, (dataset.missing_download for dataset in self.needed))))

    def commands(self) -> list[list[str]]:
        commands = [dataset.command() for dataset in self.unprepared]
        for run in self.pending:
            commands += [run.train_command(), run.eval_command()] if run.needs_training else [run.eval_command()]
        return commands

    def disk(self) -> disk.Estimate:
        return disk.estimate(self.request.out, self.unprepared, self.pending)

    def progress(self) -> str:
        done = len(self.runs) - len(self.pending)
        return (
            f"{done} of {len(self.runs)} runs are finished in {self.request.out}. Steps left: {len(self.commands())}."
        )

    def results(self) -> str:
        return results(self.request, self.runs, self.datasets)

    def _check_all_takes_effect(self) -> None:
        request, names = self.request, dict.fromkeys(dataset.data.dataset for dataset in self.datasets)
        if request.out.exists() and not request.out.is_dir():
            raise UserError(f"{request.out} is a file. Choose another --out.")
        if unused := [name for name in request.sources or {} if name not in names]:
            raise UserError(f"These rows do not use '{unused[0]}'. Give --source for one of: {', '.join(names)}.")
        taken = {override for run in self.runs.values() for override in request.overrides_for(run.recipe.algorithm)}
        for override in request.overrides:
            if override not in taken and override_key(override) != "model":
                raise UserError(f"{override} has no effect on the rows {', '.join(request.rows)}. Drop it.")


def dry_run(request: Request, address: str | None = None) -> None:
    """Prints a shell script."""
    plan = Plan(request)
    print(_commented(plan.progress(), *plan.downloads))
    if address:
        print(_commented("One job takes these steps:", shlex.join(cluster.submit_command(address, request))))
    for command in plan.commands():
        print(_shown(command))
    print(_commented(*([str(plan.disk()), ""] if plan.pending else []), plan.results()))


def submit(request: Request, address: str) -> None:
    """The job checks the folder and the data, which this machine need not see."""
    for run in runs_of(request).values():
        run.check_config()
    cluster.submit(address, request)


def reproduce(request: Request) -> None:
    plan = Plan(request)
    if plan.downloads:
        raise UserError(" ".join(plan.downloads))
    for run in plan.pending:
        _check_can_start(run)
    inform(plan.progress())
    if plan.pending:
        inform(plan.disk().headline)
    for dataset in plan.needed:
        _prepare(dataset)
    failures = []
    for run in plan.pending:
        try:
            _complete(run)
        except UserError as error:  # one row's collapse should not leave the GPUs idle
            inform(f"{run.name} is not finished. {error}")
            failures.append(run.name)
    print(plan.results(), flush=True)
    if failures:
        raise UserError(f"Not finished: {', '.join(failures)}. The causes are above, and the same command goes on.")


def _check_can_start(run: Run) -> None:
    """Here as well as in `train`, or the data would be downloaded first, and `eval` would take the CPU for days."""
    from verl_pepo.config.resolve import writable
    from verl_pepo.launch.resolve import fit_to_machine, quietly

    if is_local(run.config):
        with quietly():  # `train` says what it replaces
            fit_to_machine(writable(run.config), run.overrides)
    elif not run.request.out.is_absolute():
        raise UserError("On a Ray cluster, --out must be an absolute path on storage that all nodes share.")
    path = run.config.actor_rollout_ref.model.path
    if not ("://" in path or os.path.exists(os.path.expanduser(path)) or could_be_hub_id(path)):
        raise UserError(f"{path} does not exist. Set actor_rollout_ref.model.path to a model's folder or hub id.")


def _prepare(dataset: Dataset) -> None:
    if not dataset.is_prepared:
        with locked(dataset.folder), dataset.recording():
            try:
                _take(dataset.command())
            except UserError as error:
                name = dataset.data.dataset
                raise UserError(f"{error} Nothing was trained. --source {name}=PATH gives other files.") from None
    dataset.check_whole()


def _complete(run: Run) -> None:
    with locked(run.folder):
        run.check_folder()  # again, since it may be days later
        if run.is_done:
            return
        if run.needs_training:
            run.record(trained=False)
            _take(run.train_command())
        run.record(trained=bool(run.recipe.algorithm))
        if is_local(run.config):
            _take(run.eval_command())
        else:
            address = run.config.ray_kwargs.ray_init.get("address") or os.environ["RAY_ADDRESS"]
            _take(run.eval_command(), cluster.on_a_node(address, _gpus_for_eval(run), run.eval_command()))


def _gpus_for_eval(run: Run) -> int:
    options = run.request.eval_options.vllm_kwargs or {}
    gpus = math.prod(options.get(f"{kind}_parallel_size", 1) for kind in ("tensor", "pipeline"))
    return 0 if run.config.trainer.device == "cpu" else gpus


def _take(command: Sequence[str], arguments: Sequence[str] | None = None) -> None:
    """Passes a signal on to the step, and ends only after it, since `train` saves before it exits."""
    inform(f"\n$ {_shown(redacted(command))}")
    received: list[int] = []
    step: subprocess.Popen | None = None

    def pass_on(number: int, _: object) -> None:
        received.append(number)
        if step and not (number == signal.SIGINT and _has_the_keyboard()):
            step.send_signal(number)

    stops = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]  # as by nohup
    handlers = {number: signal.signal(number, pass_on) for number in stops}
    try:
        # The standard output is kept for the table.
        step = subprocess.Popen([sys.executable, *(arguments or ["-m", "verl_pepo", *command])], stdout=2)
        if received:
            step.send_signal(received[0])
        code = step.wait()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if stop := next((number for number in _STOPS if number in received or code in (128 + number, -number)), None):
        with suppress(OSError):  # the terminal may be gone
            inform("The same `reproduce` command goes on from here.")
        raise KeyboardInterrupt if stop == signal.SIGINT else SystemExit(128 + stop)
    if code:
        raise UserError(f"`{command[0]}` ended with exit code {code}.")


def _has_the_keyboard() -> bool:
    """Then Ctrl-C has reached the step as well."""
    for stream in (0, 2):
        with suppress(OSError):
            return os.tcgetpgrp(stream) == os.getpgrp()
    return False


def _shown(command: Sequence[str]) -> str:
    return shlex.join(["verl-pepo", *command])


def _commented(*texts: str) -> str:
    return "\n".join(f"# {line}".rstrip() for line in "\n".join(texts).splitlines())
