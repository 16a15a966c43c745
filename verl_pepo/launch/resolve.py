"""From overrides to the config that trains, through every check that can run before Ray."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints.resume import check_unused_or_resumable
from verl_pepo.config.checks.method import check_method
from verl_pepo.config.checks.workers import check_trainer, check_with_verl, check_workers
from verl_pepo.config.lora import check_start_is_not_rounded
from verl_pepo.config.losses import loss_settings
from verl_pepo.config.resolve import apply, fit_to_model, savings_settings, writable
from verl_pepo.config.tools import check_tools_reach_the_model, tool_settings
from verl_pepo.cpu import fork_server
from verl_pepo.errors import UserError
from verl_pepo.gpus import Gpu
from verl_pepo.launch import data_settings, environment, host_memory
from verl_pepo.launch.checks.batches import check_batches
from verl_pepo.launch.checks.data import check_data_fits_task
from verl_pepo.launch.checks.disk import check_disk
from verl_pepo.launch.checks.fit import Fit
from verl_pepo.launch.checks.machine import check_data, check_machine, checked_gpus
from verl_pepo.launch.checks.overrides import check_overrides
from verl_pepo.launch.checks.prompts import check_prompts
from verl_pepo.launch.config import load_config, override_key
from verl_pepo.launch.shape import Shape
from verl_pepo.launch.substitutes import substitutes
from verl_pepo.launch.token_budget import open_budgets, sizing_settings
from verl_pepo.methods.loading import chosen
from verl_pepo.origin import Origin
from verl_pepo.settings import Changes
from verl_pepo.user_code import error_context
from verl_pepo.versions import VERL_VERSION, supports_installed_verl

_PROMPT_LIMITS = (
    *("data.max_prompt_length", "data.filter_overlong_prompts"),
    *("actor_rollout_ref.rollout.prompt_length", "actor_rollout_ref.rollout.max_model_len"),
)


def checked_config(overrides: Sequence[str]) -> DictConfig:
    """The config as far as it needs neither the model nor the machine."""
    if not supports_installed_verl():
        raise UserError(f"verl-pepo works with veRL {VERL_VERSION} only. Run `pip install verl=={VERL_VERSION}`.")
    config = load_config(overrides)
    is_custom, samples = data_settings.is_custom(overrides), chosen(config.algorithm).samples
    if (is_custom or not samples) and (smaller := data_settings.batch_overrides(config, overrides)):
        config = load_config([*overrides, *smaller])  # anew, since other keys are derived from these
    OmegaConf.set_readonly(config, True)
    apply(config, data_settings.validation_settings(config, overrides))
    apply(config, loss_settings(config, set(map(override_key, overrides))))
    check_trainer(config)
    apply(config, sizing_settings(config, overrides))
    check_batches(config)
    check_method(config)
    check_workers(config)
    check_overrides(config, overrides)
    _record_options(config)
    return config


@contextmanager
def resolved(overrides: Sequence[str]) -> Iterator[tuple[DictConfig, Origin]]:
    """The whole config and its origin, after every check that can run before Ray. The cheap ones come first.

    A local CPU run forks its workers from a server, which lives as long as this block.
    """
    config = checked_config(overrides)
    if config.trainer.test_freq <= 0 and not config.trainer.val_before_train:
        # veRL loads a validation set even when it never uses one.
        apply(config, {"data.val_files": config.data.train_files, "data.val_max_samples": config.data.train_batch_size})
    else:
        data_settings.warn_of_test_rows(config, overrides)
    apply(config, environment.absolute_paths(config))
    apply(config, environment.ray_settings(config))
    environment.enter(config)
    apply(config, tool_settings(config))
    check_data(config)
    check_data_fits_task(config)
    local = environment.is_local(config)
    # The server imports while the checks run.
    with fork_server.serving() if local and environment.can_fork_workers(config) else nullcontext() as python:
        gpus = fit_to_machine(config, overrides, local)
        hf_config = fit_to_model(config)
        shape = Shape.of(hf_config, config.actor_rollout_ref.model)
        if local:
            _size_and_check(config, fit_of(overrides, hf_config, shape, gpus))
        origin = check_unused_or_resumable(config)
        check_start_is_not_rounded(config)
        check_disk(config, overrides, shape, data_settings.rows(config))
        check_with_verl(writable(config))
        check_tools_reach_the_model(writable(config))
        is_open = data_settings.is_custom(overrides) and data_settings.left_open(overrides, *_PROMPT_LIMITS)
        if limits := check_prompts(writable(config), may_raise_limit=is_open):
            apply(config, limits)
            if local:
                _size_and_check(config, fit_of(overrides, hf_config, shape, gpus, limits))
        if not local:  # they follow from the cluster's memory, once the launch has joined it
            apply(config, dict.fromkeys(open_budgets(config, overrides)))
        if python:
            apply(config, {"ray_kwargs.ray_init.runtime_env.py_executable": python})
        yield config, origin


def fit_to_machine(config: DictConfig, overrides: Sequence[str], local: bool = True) -> list[Gpu]:
    """Replaces the defaults that this machine lacks. A local run is then checked against it, and gets its GPUs."""
    gpus = checked_gpus(config) if local else []
    apply(config, substitutes(config, overrides, local))
    if local:
        check_machine(config, gpus)
    return gpus


@contextmanager
def quietly() -> Iterator[None]:
    """Within this block no warning is logged."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def fit_of(
    overrides: Sequence[str], hf_config: Any, shape: Shape, gpus: list[Gpu], limits: Changes | None = None
) -> Fit:
    """The check of this machine's memory. `limits` are those that the launch has raised for the prompts."""

    def configure(candidate: Sequence[str]) -> DictConfig:
        with quietly():  # the warnings would be about a run that nobody has asked for
            other = checked_config(candidate)
            apply(other, substitutes(other, candidate) | (limits or {}))
            apply(other, savings_settings(other, hf_config))
        return other

    return Fit(gpus, host_memory.available(), shape, overrides, configure)


def _size_and_check(config: DictConfig, fit: Fit) -> None:
    apply(config, fit.budgets(config, fit.overrides))
    fit.check(config)


def _record_options(config: DictConfig) -> None:
    """A user's file can change, so its defaults go into the run's record, where a resume compares them."""
    if path := config.algorithm.method:
        method = chosen(config.algorithm).method
        with error_context(path, "its options, which must be numbers, text, booleans or lists of them"):
            apply(config, {f"algorithm.{method.section}": asdict(method)})
