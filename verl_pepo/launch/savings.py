"""Which of the actor's savings a run uses: `actor_rollout_ref.savings`, each auto, true or false."""

import logging
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.models import family_of
from verl_pepo.settings import Changes, ulysses_size
from verl_pepo.workers.savings import BUDGET, SWITCHES, obstacle_to_holding

logger = logging.getLogger(__name__)

_SECTION = "actor_rollout_ref.savings"


def chosen_savings(config: DictConfig, hf_config: Any) -> Changes:
    """True or false for each `auto`. It says why one is off."""
    changes = {}
    given = config.actor_rollout_ref.get("savings", {})
    if not isinstance(given, Mapping) or set(given) - {*SWITCHES, BUDGET}:
        raise UserError(f"{_SECTION} is a section, and its options are: {', '.join(SWITCHES)}, {BUDGET}.")
    for name, obstacles in _obstacles(config, hf_config).items():
        value = given.get(name, "auto")
        if not isinstance(value, bool) and value != "auto":
            raise UserError(f"{_SECTION}.{name} must be auto, true or false, not {value!r}.")
        obstacle = next((text for text, applies in obstacles.items() if applies), None)
        if value is True and obstacle:
            raise UserError(f"{_SECTION}.{name}=true cannot take effect with {obstacle}. Set it to auto or false.")
        if value == "auto":
            if obstacle:
                logger.warning("%s.%s steps aside: it does not cover %s.", _SECTION, name, obstacle)
            value = not obstacle
        changes[f"{_SECTION}.{name}"] = value
    if (megabytes := given.get(BUDGET)) is not None:
        if type(megabytes) is not int or megabytes < 0:
            raise UserError(f"{_SECTION}.{BUDGET} must be a whole number from 0 up, not {megabytes!r}.")
        if not changes[f"{_SECTION}.picture_cache"]:
            raise UserError(f"{_SECTION}.{BUDGET} cannot take effect while picture_cache is off. Remove it.")
    workers = config.actor_rollout_ref
    engine = {**workers.actor.get("fsdp_config", {}), "strategy": workers.actor.strategy}
    if changes[f"{_SECTION}.shared_prompts"] and (obstacle := obstacle_to_holding(engine, workers.model)):
        logger.warning("With %s, the update shares a prompt only among the responses of one micro-batch.", obstacle)
    return changes


def _obstacles(config: DictConfig, hf_config: Any) -> dict[str, dict[str, bool]]:
    actor, ref = config.actor_rollout_ref.actor, config.actor_rollout_ref.ref
    engines = [section.get("fsdp_config", {}) for section in (actor, ref)]
    megatron = {"Megatron": "megatron" in (actor.strategy, ref.strategy)}
    ulysses = {"Ulysses": max(ulysses_size(actor), ulysses_size(ref)) > 1}
    layer_types = getattr(hf_config.get_text_config(), "layer_types", None) or []
    return {
        "response_logits": megatron | ulysses | {"distillation": bool(config.get("distillation", {}).get("enabled"))},
        "picture_cache": {
            **megatron,
            "a vision tower that trains": not actor.freeze_vision_tower,
            "forward_prefetch, which gathers a tower that may not run": any(
                engine.get("forward_prefetch") for engine in engines
            ),
        },
        "shared_prompts": {
            **megatron,
            **ulysses,
            "a loss that depends on which rows form a micro-batch": actor.policy_loss.loss_mode
            in ("clip_cov", "kl_cov")
            or (actor.loss_agg_mode == "seq-mean-token-sum-norm" and actor.loss_scale_factor is None),
            "one response per prompt": config.actor_rollout_ref.rollout.n == 1,
            "pad_to_length": any(engine.get("pad_to_length") for engine in engines),
            "image tokens that attend both ways": not family_of(hf_config).is_causal,
            "sliding-window attention": "sliding_attention" in layer_types,
        },
    }
