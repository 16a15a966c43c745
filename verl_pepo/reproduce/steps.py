"""Checks a request, and then lists, submits or takes its steps, each in a process of its own."""

import math
import os
import shlex

from verl_pepo.errors import UserError
from verl_pepo.launch.config import override_key
from verl_pepo.launch.environment import is_local
from verl_pepo.network import could_be_hub_id
from verl_pepo.reproduce import cluster, disk
from verl_pepo.reproduce.command import as_typed, run_command
from verl_pepo.reproduce.data import Dataset, datasets_of
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.results import results
from verl_pepo.reproduce.runs import Run, runs_of
from verl_pepo.storage import locked
from verl_pepo.terminal_text import inform


class TablePlan:
    """What is still to do. Making one checks the request and the folder, and writes nothing."""

    def __init__(self, request: TableRequest) -> None:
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

    def disk(self) -> disk.DiskEstimate:
        return disk.estimate(self.request.out, self.unprepared, self.pending)

    def progress(self) -> str:
        done = len(self.runs) - len(self.pending)
        left = len(self.commands())
        return f"{done} of {len(self.runs)} runs are finished in {self.request.out}. Steps left: {left}."

    def results(self) -> str:
        return results(self.request, self.runs, self.datasets)

    def _check_all_takes_effect(self) -> None:
        request, names = self.request, dict.fromkeys(dataset.data.dataset for dataset in self.datasets)
        if request.out.exists() and not request.out.is_dir():
            raise UserError(f"{request.out} is a file. Choose another --out.")
        if unused := [name for name in request.sources if name not in names]:
            raise UserError(f"These rows do not use '{unused[0]}'. Give --source for one of: {', '.join(names)}.")
        taken = {override for run in self.runs.values() for override in request.overrides_for(run.recipe.algorithm)}
        for override in request.overrides:
            if override not in taken and override_key(override) != "model":
                raise UserError(f"{override} has no effect on the rows {', '.join(request.rows)}. Drop it.")


def dry_run(request: TableRequest, address: str | None = None) -> None:
    """Prints a shell script."""
    plan = TablePlan(request)
    print(_commented(plan.progress(), *plan.downloads))
    if address:
        print(_commented("One job takes these steps:", shlex.join(cluster.submit_command(address, request))))
    for command in plan.commands():
        print(as_typed(command))
    if plan.pending:
        print(_commented(f"{plan.disk()}\n\n"))
    print(_commented(plan.results()))


def submit(request: TableRequest, address: str) -> None:
    """The job checks the folder and the data, which this machine need not see."""
    for run in runs_of(request).values():
        run.check_config()
    cluster.submit(address, request)


def reproduce(request: TableRequest) -> None:
    plan = TablePlan(request)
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
    """Repeats checks of `train`, or the data would be downloaded first, and `eval` would take the CPU for days."""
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
                run_command(dataset.command())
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
            run_command(run.train_command())
        run.record(trained=bool(run.recipe.algorithm))
        if is_local(run.config):
            run_command(run.eval_command())
        else:
            address = run.config.ray_kwargs.ray_init.get("address") or os.environ["RAY_ADDRESS"]
            run_command(run.eval_command(), cluster.on_a_node(address, _gpus_for_eval(run), run.eval_command()))


def _gpus_for_eval(run: Run) -> int:
    options = run.request.eval_options.vllm_kwargs or {}
    gpus = math.prod(options.get(f"{kind}_parallel_size", 1) for kind in ("tensor", "pipeline"))
    return 0 if run.config.trainer.device == "cpu" else gpus


def _commented(*texts: str) -> str:
    return "\n".join(f"# {line}".rstrip() for line in "\n".join(texts).splitlines())
