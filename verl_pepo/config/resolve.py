"""Completes a config for its tools and its model. `apply` is the one function that writes to a config.

Others decide on changes and return them. The config is read-only throughout, and veRL gets a copy.
"""

import logging
from typing import Any

from omegaconf import DictConfig, OmegaConf, read_write

from verl_pepo.config.checks.method import check_method
from verl_pepo.config.checks.model import checked_model
from verl_pepo.config.checks.workers import check_workers
from verl_pepo.config.lora import lora_settings
from verl_pepo.config.losses import loss_settings
from verl_pepo.config.plan import make_plan
from verl_pepo.config.savings import SECTION, SWITCHES, warn_of_limits
from verl_pepo.config.tools import check_tools_reach_the_model, tool_settings
from verl_pepo.errors import UserError
from verl_pepo.models import family_of
from verl_pepo.settings import LAUNCHER_KEYS, Changes

logger = logging.getLogger(__name__)

_WORKER_SETUP = "verl_pepo.workers.model_setup"


def resolve_for_script(config: DictConfig) -> None:
    """Does the launch's work for a veRL script, whose config reaches the driver as the user wrote it."""
    for key in LAUNCHER_KEYS:
        if config.trainer.get(key) is not None:
            raise UserError(f"trainer.{key} has no effect in a veRL script. Drop it, or use `verl-pepo train`.")
    apply(config, loss_settings(config, None))
    check_method(config)
    check_workers(config)
    apply(config, tool_settings(config))
    fit_to_model(config)
    check_tools_reach_the_model(config)


def fit_to_model(config: DictConfig) -> Any:
    """Checks the model and completes the config for it. Returns the model's Transformers config."""
    fields, hf_config = checked_model(config)
    apply(config, _family_settings(config, fields, hf_config))
    apply(config, savings_settings(config, hf_config) | lora_settings(config, hf_config))
    return hf_config


def savings_settings(config: DictConfig, hf_config: Any) -> Changes:
    """Returns the plan's true or false for each saving, and says why one is off."""
    plan = make_plan(config, hf_config)
    for name, obstacle in plan.turned_off.items():
        # Most recipes have a KL term, and with it there is no such work to skip.
        level = logging.INFO if name == "zero_advantages" else logging.WARNING
        logger.log(level, "%s.%s is turned off: it does not cover %s.", SECTION, name, obstacle)
    if plan.savings.shared_prompts:
        warn_of_limits(config)
    return {f"{SECTION}.{name}": getattr(plan.savings, name) for name in SWITCHES}


def apply(config: DictConfig, changes: Changes) -> None:
    with read_write(config):
        for key, value in changes.items():
            OmegaConf.update(config, key, value, merge=False, force_add=True)


def writable(config: DictConfig, changes: Changes | None = None) -> DictConfig:
    """Returns a copy for veRL, which adds to its config."""
    copy = DictConfig(OmegaConf.to_container(config))
    OmegaConf.set_struct(copy, True)
    apply(copy, changes or {})
    return copy


def _family_settings(config: DictConfig, fields: dict[str, Any], hf_config: Any) -> Changes:
    family, given = family_of(hf_config), config.actor_rollout_ref.model.external_lib
    libraries = [given] if isinstance(given, str) else list(given or [])
    changes: Changes = {"actor_rollout_ref.model.external_lib": list(dict.fromkeys([_WORKER_SETUP, *libraries]))}
    for name, value in family.config_fixes(fields).items():
        if config.actor_rollout_ref.rollout.quantization:  # veRL passes that to vLLM under the same key
            raise UserError(f"A quantised rollout needs {name}={value} in the model's config.json. Add it to a copy.")
        for section in ("model.override_config", "rollout.engine_kwargs.vllm.hf_overrides"):
            changes[f"actor_rollout_ref.{section}.{name}"] = value
    for name, value in family.processor_defaults.items():
        if name not in config.data.mm_processor_kwargs:
            changes[f"data.mm_processor_kwargs.{name}"] = value
    if (config.reward.custom_reward_function.get("reward_kwargs") or {}).get("coordinates", "") is None:
        changes["reward.custom_reward_function.reward_kwargs.coordinates"] = family.box_coordinates
    return changes
