"""`verl-pepo train`: check the config, set up the environment, and hand over to veRL."""

import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from verl_pepo.errors import UserError
from verl_pepo.trainer import checks, run_folder
from verl_pepo.trainer.config import load_config
from verl_pepo.trainer.model_settings import fit_to_model
from verl_pepo.trainer.prompt_lengths import check_prompts
from verl_pepo.versions import VERL_VERSION, supports_installed_verl

NO_TELEMETRY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "VLLM_NO_USAGE_STATS": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_UPDATE_DOWNLOAD_COUNTS": "0",
}
LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "NCCL_SOCKET_IFNAME": "lo",
}
_PLUGIN = "verl_pepo.plugin"


def checked_config(overrides: Sequence[str]) -> DictConfig:
    """The config, after the checks that need no files."""
    if not supports_installed_verl():
        raise UserError(f"verl-pepo works with veRL {VERL_VERSION} only. Run `pip install verl=={VERL_VERSION}`.")
    config = load_config(overrides)
    checks.check_trainer(config)
    checks.check_batches(config)
    checks.check_method(config)
    checks.check_overrides(config, overrides)
    return config


def train(overrides: Sequence[str]) -> None:
    config = checked_config(overrides)
    if config.trainer.test_freq <= 0 and not config.trainer.val_before_train:
        # veRL loads a validation set even when it never uses one.
        config.data.val_files, config.data.val_max_samples = config.data.train_files, config.data.train_batch_size
    _make_paths_absolute(config)
    local = _is_local(config)
    _set_environment(config, local)

    checks.check_data(config)
    run_folder.check_unused_or_resumable(config)
    if local:
        checks.check_machine(config)
    fit_to_model(config)
    checks.check_with_verl(config)
    check_prompts(config)
    run_folder.record(config)
    _run(config, local)


def _run(config: DictConfig, local: bool) -> None:
    import ray
    from verl.trainer.main_ppo import TaskRunnerV1, run_ppo

    if local:
        import_module("verl_pepo.patches.ray_usage_probe").apply()
    try:
        run_ppo(config, TaskRunnerV1)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, UserError):
            raise error.cause from None
        raise
    finally:
        ray.shutdown()


def _is_local(config: DictConfig) -> bool:
    """Whether we start a Ray of our own. `ray job submit` sets RAY_ADDRESS."""
    address = config.ray_kwargs.ray_init.get("address") or os.environ.get("RAY_ADDRESS") or "local"
    if address == "local" and config.trainer.nnodes > 1:
        raise UserError(
            "trainer.nnodes is above 1, which needs a Ray cluster. Use `ray job submit` or set RAY_ADDRESS."
        )
    return address == "local"


def _set_environment(config: DictConfig, local: bool) -> None:
    """For this process and, through Ray's runtime environment, every worker. Call it before importing Ray or veRL."""
    # Named here as well as in the entry point, because this way veRL does not hide an error in loading it.
    modules = filter(None, [os.environ.get("VERL_USE_EXTERNAL_MODULES"), _PLUGIN])
    env = NO_TELEMETRY | {
        "VERL_USE_EXTERNAL_MODULES": ",".join(modules),
        "VERL_FILE_LOGGER_PATH": str(Path(config.trainer.default_local_dir) / run_folder.METRICS),
    }
    ray_init: dict[str, Any] = {}
    if local:
        env |= LOOPBACK_ONLY
        ray_init = {"address": "local", "include_dashboard": False}
    if local and config.trainer.device == "cpu":
        ranks = config.trainer.n_gpus_per_node
        # Ray's resources are only tokens: every role must find some, however few cores there are.
        ray_init |= {"num_gpus": ranks, "num_cpus": 16 + 4 * ranks}
        os.environ["RAY_prestart_worker_first_driver"] = "0"  # noqa: SIM112
        env["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or str(max(1, len(os.sched_getaffinity(0)) // ranks))

    given = config.ray_kwargs.ray_init
    with open_dict(given):
        for key, value in ray_init.items():
            if given.get(key) is None:
                given[key] = value
        env |= {name: str(value) for name, value in given.runtime_env.get("env_vars", {}).items()}
        OmegaConf.update(given, "runtime_env.env_vars", env, force_add=True)
    os.environ.update(env)


def _make_paths_absolute(config: DictConfig) -> None:
    """Ray's workers may have another working directory."""

    def absolute(path: Any) -> str:
        return path if "://" in str(path) else os.path.abspath(os.path.expanduser(str(path)))

    config.trainer.default_local_dir = absolute(config.trainer.default_local_dir)
    for key in ("train_files", "val_files"):
        files = config.data[key]
        config.data[key] = absolute(files) if isinstance(files, str) else [absolute(file) for file in files or []]
    model = config.actor_rollout_ref.model
    if os.path.exists(absolute(model.path)):
        reward_kwargs = config.reward.custom_reward_function.get("reward_kwargs") or {}
        if reward_kwargs.get("model") == model.path:
            reward_kwargs["model"] = absolute(model.path)
        model.path = absolute(model.path)
    reward = config.reward.custom_reward_function
    if reward.path:
        reward.path = absolute(reward.path)
