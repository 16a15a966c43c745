"""Which of the actor's savings a run uses: `actor_rollout_ref.savings`, each auto, true or false."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from omegaconf import DictConfig

from verl_pepo.config.lora import adapts_output_layer
from verl_pepo.errors import UserError
from verl_pepo.methods.loading import built_in, chosen
from verl_pepo.models import family_of
from verl_pepo.options import Options, option
from verl_pepo.settings import REGROUPED_MODES, ulysses_size

logger = logging.getLogger(__name__)

SECTION = "actor_rollout_ref.savings"
SWITCHES = ("response_logits", "chunked_logits", "picture_cache", "shared_prompts", "single_pass", "zero_advantages")
_DEFAULT_MEGABYTES = 4096
_REGROUPED_LOSS = "a loss that depends on which rows form a micro-batch"
# The policy losses in which a token with an advantage of 0 has no gradient.
_PROPORTIONAL_MODES = ("vanilla", "gspo", "sapo", "cispo", "gpg", "dppo_tv", "dppo_kl")
Switch = Literal["auto"] | bool


class SavingsOptions(Options):
    response_logits: Switch = option("auto", "Compute logits only where a response token is predicted.")
    chunked_logits: Switch = option("auto", "Never hold the logits of a whole micro-batch.")
    picture_cache: Switch = option("auto", "Encode each image once on a machine.")
    picture_cache_megabytes: int | None = option(None, "The features kept on each machine. null is 4096.", ge=0)
    shared_prompts: Switch = option("auto", "Compute a prompt once for its group.")
    single_pass: Switch = option("auto", "Measure in the update's own forward pass.")
    zero_advantages: Switch = option("auto", "Leave responses with an advantage of 0 out of the backward pass.")

    @classmethod
    def key_of(cls, name: str) -> str:
        return f"{SECTION}.{name}"


@dataclass(frozen=True)
class Savings:
    """The savings that are on."""

    response_logits: bool = False
    chunked_logits: bool = False
    picture_cache: bool = False
    shared_prompts: bool = False
    single_pass: bool = False
    zero_advantages: bool = False
    picture_cache_megabytes: int = 0  # on each machine
    response_length: int = 0  # the run's limit, for which memory must suffice anyway

    @property
    def change_the_engine(self) -> bool:
        return any(getattr(self, name) for name in SWITCHES if name != "single_pass")

    @classmethod
    def recorded(cls, workers: Mapping[str, Any], **decided: bool) -> Self:
        """Reads `actor_rollout_ref`, in which the resolver has turned each `auto` into true or false."""
        options = SavingsOptions.checked(workers.get("savings", {}))
        megabytes = options.picture_cache_megabytes
        return cls(
            **{name: getattr(options, name) is True for name in SWITCHES} | decided,
            picture_cache_megabytes=_DEFAULT_MEGABYTES if megabytes is None else megabytes,
            response_length=workers["rollout"]["response_length"],
        )


def chosen_savings(config: DictConfig, hf_config: Any) -> tuple[Savings, dict[str, str]]:
    """Decides each `auto`. Returns the savings, and the obstacle to each `auto` that is off."""
    options = SavingsOptions.checked(config.actor_rollout_ref.get("savings", {}))
    decided, turned_off = {}, {}
    for name, obstacles in _obstacles(config, hf_config).items():
        value = getattr(options, name)
        if value is True:
            obstacles.pop(_REGROUPED_LOSS, None)  # the user's choice, which gets a warning
        obstacle = next((text for text, applies in obstacles.items() if applies), None)
        if obstacle and value is True:
            raise UserError(f"{SECTION}.{name}=true cannot take effect with {obstacle}. Set it to auto or false.")
        if obstacle and value == "auto":
            turned_off[name] = obstacle
        decided[name] = value is not False and not obstacle
    if options.picture_cache_megabytes is not None and not decided["picture_cache"]:
        raise UserError(f"{SECTION}.picture_cache_megabytes cannot take effect while picture_cache is off. Remove it.")
    return Savings.recorded(config.actor_rollout_ref, **decided), turned_off


def warn_of_limits(config: DictConfig) -> None:
    """Says where shared prompts change the loss, or save less than they could."""
    workers = config.actor_rollout_ref
    if workers.actor.policy_loss.loss_mode in REGROUPED_MODES:
        logger.warning("%s.shared_prompts=true regroups the rows, which changes %s.", SECTION, _REGROUPED_LOSS)
    engine = {**workers.actor.get("fsdp_config", {}), "strategy": workers.actor.strategy}
    if obstacle := obstacle_to_holding(engine, workers.model):
        logger.warning("With %s, the update shares a prompt only among the responses of one micro-batch.", obstacle)


def obstacle_to_holding(engine: Mapping[str, Any], model: Mapping[str, Any]) -> str | None:
    """Returns the setting that needs each forward pass of the update to be followed by its own backward pass."""
    obstacles = {
        "FSDP1": engine.get("strategy") == "fsdp",
        "enable_activation_offload": model.get("enable_activation_offload"),
        "forward_prefetch": engine.get("forward_prefetch"),
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def has_several_updates(config: DictConfig) -> bool:
    """Whether a rollout's responses train weights that an earlier update of the same step has changed."""
    actor = config.actor_rollout_ref.actor
    return actor.ppo_epochs > 1 or actor.ppo_mini_batch_size < config.data.train_batch_size


def _obstacles(config: DictConfig, hf_config: Any) -> dict[str, dict[str, bool]]:
    actor, ref = config.actor_rollout_ref.actor, config.actor_rollout_ref.ref
    model = config.actor_rollout_ref.model
    engines = [section.get("fsdp_config", {}) for section in (actor, ref)]
    megatron = {"Megatron": "megatron" in (actor.strategy, ref.strategy)}
    ulysses = {"Ulysses": max(ulysses_size(actor), ulysses_size(ref)) > 1}
    distillation = {"distillation": bool(config.get("distillation", {}).get("enabled"))}
    of_the_model = family_of(hf_config).obstacle_to_sharing(hf_config)
    return {
        "response_logits": megatron | ulysses | distillation,
        "chunked_logits": {
            **megatron,
            **distillation,
            "use_fused_kernels": bool(model.use_fused_kernels),
            "calculate_sum_pi_squared": bool(actor.get("calculate_sum_pi_squared")),
            "veRL's own options for the entropy's memory": any(
                section.get(name)
                for section in (actor, ref, *engines)
                for name in ("entropy_from_logits_with_chunking", "entropy_checkpointing")
            ),
            "an adapter on the output layer": adapts_output_layer(model, hf_config),
        },
        "zero_advantages": megatron | distillation | _gradients_without_advantage(config),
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
            _REGROUPED_LOSS: actor.policy_loss.loss_mode in REGROUPED_MODES,
            "one response per prompt": config.actor_rollout_ref.rollout.n == 1,
            "pad_to_length": any(engine.get("pad_to_length") for engine in engines),
            str(of_the_model): of_the_model is not None,
        },
    }


def _gradients_without_advantage(config: DictConfig) -> dict[str, bool]:
    actor, method = config.actor_rollout_ref.actor, chosen(config.algorithm).method
    mode = actor.policy_loss.loss_mode
    return {
        "a KL term in the loss": actor.use_kl_loss,
        "an entropy term": bool(actor.entropy_coeff or actor.calculate_entropy),
        "a method's own loss terms": method.overrides("loss"),
        # In the single pass, the actor knows only GRPO's advantages when it chooses the rows.
        "a method's own advantages": method.weights_scope == "response" and not method.keeps_zero,
        f"policy_loss.loss_mode={mode}": mode not in _PROPORTIONAL_MODES,
        "rollout correction's own loss": bool((config.algorithm.get("rollout_correction") or {}).get("bypass_mode")),
    }


def _needs_of_an_earlier_pass(config: DictConfig, hf_config: Any) -> dict[str, bool]:
    actor, algorithm, checked = config.actor_rollout_ref.actor, config.algorithm, chosen(config.algorithm)
    correction = algorithm.get("rollout_correction") or {}
    return {
        "several updates per rollout": has_several_updates(config),
        "another view of the images": bool(checked.views),
        "weights that may depend on other responses": checked.method.weighs_tokens
        and checked.method.weights_scope == "step",
        f"the {algorithm.adv_estimator} estimator": algorithm.adv_estimator not in ("grpo", *built_in()),
        "a KL term in the reward": algorithm.use_kl_in_reward,
        "rollout correction": any(correction.get(name) for name in ("rollout_is", "rollout_rs", "bypass_mode")),
        "a critic": bool(config.get("critic", {}).get("enable")) or config.trainer.critic_warmup > 1,
        "calculate_sum_pi_squared": bool(actor.get("calculate_sum_pi_squared")),
        "dropout": bool(getattr(hf_config.get_text_config(), "attention_dropout", 0)),
    }
