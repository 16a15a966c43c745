"""Which of the actor's savings a run uses: `actor_rollout_ref.savings`, each auto, true or false."""

import logging
from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.methods import MaskedLogProbs
from verl_pepo.methods.loading import built_in, chosen
from verl_pepo.methods.pepo import Pepo
from verl_pepo.models import family_of
from verl_pepo.settings import Changes, ulysses_size
from verl_pepo.workers.savings import BUDGET, SWITCHES, obstacle_to_holding

logger = logging.getLogger(__name__)

_SECTION = "actor_rollout_ref.savings"
_REGROUPED_LOSS = "a loss that depends on which rows form a micro-batch"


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
        if value is True and obstacles.pop(_REGROUPED_LOSS, False):
            logger.warning("%s.%s=true regroups the rows, which changes %s.", _SECTION, name, _REGROUPED_LOSS)
        obstacle = next((text for text, applies in obstacles.items() if applies), None)
        if value is True and obstacle:
            raise UserError(f"{_SECTION}.{name}=true cannot take effect with {obstacle}. Set it to auto or false.")
        if value == "auto":
            if obstacle:
                logger.warning("%s.%s is turned off: it does not cover %s.", _SECTION, name, obstacle)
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
    distillation = {"distillation": bool(config.get("distillation", {}).get("enabled"))}
    layer_types = getattr(hf_config.get_text_config(), "layer_types", None) or []
    return {
        "response_logits": megatron | ulysses | distillation,
        "picture_cache": {
            **megatron,
            "a vision tower that trains": not actor.freeze_vision_tower,
            "forward_prefetch, which gathers a tower that may not run": any(
                engine.get("forward_prefetch") for engine in engines
            ),
        },
        "single_pass": megatron | distillation | _needs_of_an_earlier_pass(config, hf_config),
        "shared_prompts": {
            **megatron,
            **ulysses,
            _REGROUPED_LOSS: actor.policy_loss.loss_mode in ("clip_cov", "kl_cov")
            or (actor.loss_agg_mode == "seq-mean-token-sum-norm" and actor.loss_scale_factor is None),
            "one response per prompt": config.actor_rollout_ref.rollout.n == 1,
            "pad_to_length": any(engine.get("pad_to_length") for engine in engines),
            "image tokens that attend both ways": not family_of(hf_config).is_causal,
            "sliding-window attention": "sliding_attention" in layer_types,
        },
    }


def _needs_of_an_earlier_pass(config: DictConfig, hf_config: Any) -> dict[str, bool]:
    actor, algorithm, checked = config.actor_rollout_ref.actor, config.algorithm, chosen(config.algorithm)
    correction = algorithm.get("rollout_correction") or {}
    return {
        "several updates per rollout": actor.ppo_epochs > 1 or actor.ppo_mini_batch_size < config.data.train_batch_size,
        "masked images": MaskedLogProbs in checked.signals,
        "weights that may depend on other responses": checked.method.weighs_tokens and type(checked.method) is not Pepo,
        f"the {algorithm.adv_estimator} estimator": algorithm.adv_estimator not in ("grpo", *built_in()),
        "a KL term in the reward": algorithm.use_kl_in_reward,
        "rollout correction": any(correction.get(name) for name in ("rollout_is", "rollout_rs", "bypass_mode")),
        "a critic": bool(config.get("critic", {}).get("enable")) or config.trainer.critic_warmup > 1,
        "calculate_sum_pi_squared": bool(actor.get("calculate_sum_pi_squared")),
        "dropout": bool(getattr(hf_config.get_text_config(), "attention_dropout", 0)),
    }
