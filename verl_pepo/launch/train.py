"""`verl-pepo train`: resolve the config, claim the run's folder, and hand over to veRL."""

import shlex
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints import run_folder
from verl_pepo.checkpoints.resume import resuming_overrides
from verl_pepo.config.resolve import apply, writable
from verl_pepo.cpu import return_freed_memory
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import dataset_of
from verl_pepo.launch.environment import is_local
from verl_pepo.launch.resolve import resolved
from verl_pepo.launch.terminal import LOG, Terminal, say
from verl_pepo.launch.token_budget import micro_batch_size
from verl_pepo.network import unreachable_cluster
from verl_pepo.redaction import hide, secrets_in
from verl_pepo.settings import LAUNCH
from verl_pepo.storage import writing_to
from verl_pepo.workers.process_registry import ProcessRegistry, new_launch

_LOG_SECONDS = 0.5  # for Ray to hand over the workers' last lines


def train(overrides: Sequence[str], verbose: bool = False) -> DictConfig:
    """Returns the finished run's config. `verbose` shows all of the log."""
    with Terminal(verbose) as terminal, new_launch() as registry:
        terminal.secrets |= secrets_in(list(overrides))
        try:
            return _train(overrides, registry, terminal)
        except UserError as error:
            log = f" The full log is {terminal.log}" if terminal.log else ""
            raise UserError(hide(f"{error}{log}", terminal.secrets)) from None


def next_steps(config: DictConfig) -> str:
    """Says where a finished run is, and the commands that take it."""
    folder = Path(config.trainer.default_local_dir)
    run = shlex.quote(_short(folder))
    if not run_folder.latest_checkpoint(folder):
        return f"The run is in {run}. It saved no checkpoint. Next:\n  verl-pepo curves {run} --out {run}/curves"
    lines = [f"The run is in {run}. Next:", f"  verl-pepo export {run} --out {run}/export"]
    file = next(iter(_validation_files(config)), "")
    if config.data.val_files == config.data.train_files:  # in a run without validation
        held_out = (Path(file).with_name(name) for name in ("val.parquet", "test.parquet"))
        file = str(next(filter(Path.exists, held_out), file))
    with suppress(UserError):  # rows that `prepare` did not write
        benchmark, data = dataset_of(Path(file)), shlex.quote(_short(Path(file)))
        split = "" if benchmark.startswith("papo_") else f":{Path(file).stem}"
        lines.append(f"  verl-pepo eval {run} --benchmark {shlex.quote(benchmark + split)} --data {data}")
        lines.append(f"  verl-pepo analyze --model {run} --data {data} --limit 16 --out {run}/report")
    return "\n".join(lines)


def _validation_files(config: DictConfig) -> Sequence[str]:
    files = config.data.val_files
    return [files] if isinstance(files, str) else files


def _short(path: Path) -> str:
    with suppress(ValueError, FileNotFoundError):  # Ray deletes a job's uploaded working directory when the run ends
        return str(path.relative_to(Path.cwd()))
    return str(path)


def _train(overrides: Sequence[str], registry: ProcessRegistry, terminal: Terminal) -> DictConfig:
    with resolved(overrides) as (config, origin), run_folder.claimed(config, origin):
        terminal.secrets |= secrets_in(OmegaConf.to_container(config))
        folder = Path(config.trainer.default_local_dir)
        with writing_to(folder, run_folder.NEW_FOLDER):
            terminal.keep_in(folder)
        model, method = config.actor_rollout_ref.model.path, config.algorithm.method or config.algorithm.adv_estimator
        say(f"Training {model} with {_short(Path(method))}. The full log is {_short(folder / LOG)}")
        if config.trainer.test_freq > 0 or config.trainer.val_before_train:
            say(f"Validating on {', '.join(_short(Path(file)) for file in _validation_files(config))}")
        _run(writable(config), overrides, registry, terminal)
    return config


def _run(config: DictConfig, overrides: Sequence[str], registry: ProcessRegistry, terminal: Terminal) -> None:
    import ray
    from verl.trainer.main_ppo import TaskRunnerV1, run_ppo

    from verl_pepo.launch.cluster import check_cluster, cluster_budgets, enrol_launch
    from verl_pepo.launch.watchdog import Watchdog
    from verl_pepo.patches import printed_secrets, ray_process_group, ray_usage_probe

    local = is_local(config)
    apply(config, {f"ray_kwargs.ray_init.runtime_env.env_vars.{LAUNCH}": registry.launch})
    watchdog = Watchdog(config, registry, terminal)

    def start(runner_class: Any) -> Any:
        watchdog.take_signals()
        if not local:
            check_cluster(config)
            apply(config, cluster_budgets(config, overrides))
            say(micro_batch_size(config))
            enrol_launch(registry.launch)
        return_freed_memory()  # of the checks
        runner = runner_class.remote()
        watchdog.guard(runner)
        return runner

    printed_secrets.apply_to_launch()
    if local:
        ray_usage_probe.apply()
    with watchdog.watching(), ray_process_group.applied(registry.note_process):
        try:
            run_ppo(config, _Started(TaskRunnerV1, start))
        except ray.exceptions.RayError as error:
            if not watchdog.has_ended_the_job:
                watchdog.failure = watchdog.failure or _explained(error, terminal)
        except ConnectionError as error:
            raise unreachable_cluster(error) from None
        except SystemExit:  # from Ray's own handler, while it starts
            watchdog.signal = signal.SIGTERM
        finally:
            watchdog.take_signals()
            time.sleep(_LOG_SECONDS)
            watchdog.release()
            ray.shutdown()
            registry.clear()
    if watchdog.failure:
        raise UserError(_with_way_on(watchdog.failure, Path(config.trainer.default_local_dir)))
    if watchdog.signal:
        terminal.tell(watchdog.last_words())
        raise KeyboardInterrupt if watchdog.signal == signal.SIGINT else SystemExit(128 + watchdog.signal)


def _with_way_on(failure: str, run: Path) -> str:
    """Adds which step is saved, and how to go on if the remedy is to edit a file of code."""
    if (saved := run_folder.how_to_go_on(run)) in failure:
        return failure
    checkpoint = run_folder.latest_checkpoint(run)
    after_edit = f" After you edit the file, add {resuming_overrides(checkpoint)}." if checkpoint else ""
    return f"{failure.rstrip('.')}. {saved}{after_edit if '.py' in failure else ''}"


def _explained(error: Exception, terminal: Terminal) -> str:
    from verl_pepo.launch.watchdog import first_death
    from verl_pepo.workers.failures import describe, root_cause

    with suppress(OSError):  # a full disk may be the very cause
        print(error, file=sys.stderr)
    cause = root_cause(error)
    # The driver may report a worker's death before the watchdog does, but knows it only by Ray's error.
    is_explained = isinstance(cause, UserError) and "ActorDiedError" not in str(cause)
    message = str(cause) if is_explained else f"Training stopped: {first_death() or describe(error)}"
    if in_vllm := terminal.cause_in_vllm(message):
        message = f"vLLM {'could not start' if 'initialization failed' in message else 'failed'}: {in_vllm}"
    return message


class _Started:
    """Stands for the runner's class in `run_ppo`, which has no other seam between joining Ray and training."""

    def __init__(self, runner_class: Any, start: Callable[[Any], Any]) -> None:
        self._class, self._start = runner_class, start

    def options(self, **options: Any) -> "_Started":
        return _Started(self._class.options(**options), self._start)

    def remote(self) -> Any:
        return self._start(self._class)
