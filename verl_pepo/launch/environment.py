"""Where a run's processes start and what they inherit: a Ray of our own on this machine, or a cluster's."""

import json
import os
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints.run_folder import METRICS
from verl_pepo.errors import UserError
from verl_pepo.network import NO_TELEMETRY
from verl_pepo.settings import Changes, trainer_options
from verl_pepo.tools.toolbox import sources_in

LOOPBACK_ONLY = {
    "VERL_PEPO_LOOPBACK": "1",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "NCCL_SOCKET_IFNAME": "lo",
}
CPUS_PER_RANK = 3
_GPU_DRIVERS = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")  # NVIDIA, AMD, WSL
_PLUGIN = "verl_pepo.plugin"
_JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"  # set by `ray job submit`


def is_local(config: DictConfig) -> bool:
    """Whether we start a Ray of our own. `ray job submit` sets RAY_ADDRESS."""
    address = config.ray_kwargs.ray_init.get("address") or os.environ.get("RAY_ADDRESS") or "local"
    if address == "local" and config.trainer.nnodes > 1:
        raise UserError(
            "trainer.nnodes is above 1, which needs a Ray cluster. Use `ray job submit` or set RAY_ADDRESS."
        )
    return address == "local"


def can_fork_workers(config: DictConfig) -> bool:
    """A fork has the interpreter, import path and hash seed of its parent.

    CUDA does not survive a fork, and importing veRL starts it wherever there is a GPU, in a CPU run too.
    """
    if any(map(os.path.exists, _GPU_DRIVERS)):
        return False
    runtime_env = config.ray_kwargs.ray_init.runtime_env
    other_interpreter = any(value for key, value in runtime_env.items() if key != "env_vars")
    return config.trainer.device == "cpu" and not (
        other_interpreter or config.actor_rollout_ref.rollout.full_determinism
    )


def cpus_needed(config: DictConfig) -> int:
    """Returns the Ray CPUs that veRL reserves, and waits for without a limit.

    Beside the ranks' and the queue's storage, the queue's controller holds one, and other workers need some free
    while they start.
    """
    ranks = (config.trainer.n_gpus_per_node + trainer_options(config).ref_gpus_per_node) * config.trainer.nnodes
    return CPUS_PER_RANK * ranks + config.transfer_queue.backend.SimpleStorage.num_data_storage_units + 3


def worker_variables() -> dict[str, str]:
    """Returns the variables that every process needs, wherever it runs."""
    # Ray refuses a variable that both the job and `ray.init` set, unless it is told to let ours win.
    os.environ["RAY_OVERRIDE_JOB_RUNTIME_ENV"] = "1"
    # Named here as well as in the entry point: an uploaded checkout has none, and veRL hides an entry point's errors.
    modules = filter(None, [os.environ.get("VERL_USE_EXTERNAL_MODULES"), _PLUGIN])
    return NO_TELEMETRY | {"VERL_USE_EXTERNAL_MODULES": ",".join(modules)}


def ray_settings(config: DictConfig) -> Changes:
    """Returns Ray's resources, and the variables of every worker."""
    local = is_local(config)
    env = worker_variables() | {"VERL_FILE_LOGGER_PATH": str(Path(config.trainer.default_local_dir) / METRICS)}
    ray_init: dict[str, Any] = {}
    ranks, cores = (
        config.trainer.n_gpus_per_node + trainer_options(config).ref_gpus_per_node,
        len(os.sched_getaffinity(0)),
    )
    if local:
        env |= LOOPBACK_ONLY
        # Ray's resources are only tokens: every role must find some, however few cores there are.
        ray_init = {"address": "local", "include_dashboard": False, "num_cpus": max(cores, cpus_needed(config) + 12)}
    if local and config.trainer.device == "cpu":
        ray_init["num_gpus"] = ranks
        env["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or str(max(1, cores // ranks))

    given = config.ray_kwargs.ray_init
    from_job = _job_runtime_env().get("env_vars", {})
    env |= {name: str(value) for name, value in given.runtime_env.get("env_vars", {}).items()}
    env |= {name: from_job[name] for name in env.keys() & from_job.keys() if not name.startswith("VERL_")}
    unset = {key: value for key, value in ray_init.items() if given.get(key) is None}
    return {f"ray_kwargs.ray_init.{key}": value for key, value in (unset | {"runtime_env.env_vars": env}).items()}


def enter(config: DictConfig) -> None:
    """Gives this process the workers' variables. Call it before importing Ray or veRL."""
    os.environ.update(config.ray_kwargs.ray_init.runtime_env.env_vars)
    if is_local(config) and config.trainer.device == "cpu":
        os.environ["RAY_prestart_worker_first_driver"] = "0"  # noqa: SIM112


def absolute_paths(config: DictConfig) -> Changes:
    """Workers may have another working directory.

    Inputs in a job's uploaded folder stay relative: each node has its own copy as its working directory.
    """
    uploaded = Path.cwd() if _job_runtime_env().get("working_dir") else None

    def fixed(path: Any) -> str:
        if "://" in str(path):
            return path
        absolute = Path(os.path.abspath(os.path.expanduser(str(path))))
        return str(absolute.relative_to(uploaded) if uploaded and absolute.is_relative_to(uploaded) else absolute)

    outputs = [f"trainer.{key}" for key in ("default_local_dir", "rollout_data_dir", "validation_data_dir")]
    changes: Changes = {}
    for key in (*outputs, "trainer.resume_from_path", "reward.custom_reward_function.path", "algorithm.method"):
        if path := OmegaConf.select(config, key):
            if key in outputs and _JOB_CONFIG in os.environ:
                _check_outlives_the_job(key, str(path))
            changes[key] = fixed(path)
    if sources := sources_in(config.tools):
        changes["tools"] = [fixed(source) if source.endswith(".py") else source for source in sources]
    for key in ("train_files", "val_files"):
        files = config.data[key]
        changes[f"data.{key}"] = fixed(files) if isinstance(files, str) else [fixed(file) for file in files or []]
    if os.path.exists(fixed(model := config.actor_rollout_ref.model.path)):
        keys = "actor_rollout_ref.model.path", "reward.custom_reward_function.reward_kwargs.model"
        changes |= {key: fixed(model) for key in keys if OmegaConf.select(config, key) == model}
    return changes


def _check_outlives_the_job(key: str, folder: str) -> None:
    path = Path(folder).expanduser()
    if not path.is_absolute() or "runtime_resources" in path.parts:
        raise UserError(
            f"{key}={folder} would be in the job's working directory, and Ray deletes an uploaded one. Give an "
            "absolute path on storage that all nodes share."
        )


def _job_runtime_env() -> dict[str, Any]:
    return json.loads(os.environ.get(_JOB_CONFIG, "{}")).get("runtime_env") or {}
