"""Whether the method and its options fit the rest of the config."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.config.losses import check_loss
from verl_pepo.errors import UserError
from verl_pepo.methods.dry_run import dry_run
from verl_pepo.methods.loading import Default, chosen
from verl_pepo.methods.running import Checked
from verl_pepo.models import family_of
from verl_pepo.settings import TOOL_LOOP, max_batches, trainer_options


def check_method(config: DictConfig) -> None:
    Default.read(config.algorithm)
    max_batches(config.algorithm)
    checked = chosen(config.algorithm)
    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
    dry_run(checked, rollout.n)
    check_loss(config)
    if config.algorithm.get("method") and not checked.changes_update:
        hooks = "weights(), advantages(), loss() and rollout_views()"
        raise UserError(f"{checked.source} overrides none of {hooks}, so it is GRPO. Add one.")
    for key, needed in checked.method.needs().items():
        if (value := OmegaConf.select(config, key)) != needed and (value or needed):
            raise UserError(f"{checked.source} needs {key}={needed}, and the run has {value}.")
    if any(checked.rollout_views(rollout.n)):
        _check_rollout_takes_views(config, checked)
    options = trainer_options(config)
    needs_pass = checked.changes_update or options.log_similarity or options.shaded_replies_freq > 0
    if needs_pass and (config.algorithm.get("rollout_correction") or {}).get("bypass_mode"):
        raise UserError(
            "algorithm.rollout_correction.bypass_mode=True skips the actor's log-prob pass, which is where visual "
            "similarity and entropy come from. Set it to False."
        )
    if checked.method.weighs_tokens and actor.policy_loss.loss_mode == "geo_mean":
        raise UserError(
            "policy_loss.loss_mode=geo_mean averages the advantages over each response, which undoes token "
            "weights. Choose another loss, or algorithm=grpo."
        )
    if checked.method.overrides("loss") and config.get("distillation", {}).get("enabled"):
        raise UserError(f"The loss terms of {checked.source} cannot be joined with distillation. Drop one of the two.")
    if not checked.samples:
        _check_nothing_is_sampled(config, checked)
    elif checked.changes_update and rollout.n < 2:
        raise UserError("Advantages compare the responses to one prompt. Set actor_rollout_ref.rollout.n above 1.")


def check_signals_fit_engine(config: DictConfig, hf_config: Any) -> None:
    checked, workers = chosen(config.algorithm), config.actor_rollout_ref
    actor, model, family = workers.actor, workers.model, family_of(hf_config)
    for signal in checked.columns:
        absent, asks = signal.view and signal.view.absent, f"{checked.source} asks for {signal!r}"
        if actor.strategy == "megatron" and (absent or not signal.on_megatron):
            raise UserError(f"{asks}, which the Megatron engine cannot measure. Use hardware=gpu.")
        if signal.reads_predictions and actor.strategy == "fsdp" and model.lora_rank:
            raise UserError(
                f"{asks}, which FSDP1 cannot measure under LoRA. Set actor_rollout_ref.actor.strategy=fsdp2."
            )
        if absent == "attention" and (obstacle := family.obstacle_to_hiding(hf_config)):
            raise UserError(
                f"{asks}, and {family.name} cannot hide its images: it has {obstacle}. Choose another model."
            )
        is_flash = "flash" in model.override_config.get("attn_implementation", "flash")
        if absent == "attention" and model.use_remove_padding and not is_flash:
            raise UserError(
                f"{asks}, whose gaps in the positions this attention would take for the ends of packed sequences. Set "
                "actor_rollout_ref.model.use_remove_padding=False."
            )


def _check_rollout_takes_views(config: DictConfig, checked: Checked) -> None:
    correction = config.algorithm.get("rollout_correction") or {}
    for name in ("rollout_is", "rollout_rs"):
        if correction.get(name):
            raise UserError(
                f"{checked.source} samples from changed images, and algorithm.rollout_correction.{name} would undo "
                "that as an error of the rollout. Set it to null."
            )
    if not checked.samples:
        raise UserError(f"{checked.source} gives its responses, so rollout_views() has no effect. Drop one of the two.")
    if (loop := config.actor_rollout_ref.rollout.agent.default_agent_loop) not in ("single_turn_agent", TOOL_LOOP):
        raise UserError(f"{checked.source} has an agent loop of its own. Drop rollout.agent.default_agent_loop={loop}.")


def _check_nothing_is_sampled(config: DictConfig, checked: Checked) -> None:
    rollout = config.actor_rollout_ref.rollout
    for key, value, needed in (
        ("actor_rollout_ref.rollout.n", rollout.n, 1),
        ("actor_rollout_ref.rollout.temperature", rollout.temperature, 1),  # it divides the actor's logits too
        ("actor_rollout_ref.rollout.calculate_log_probs", rollout.calculate_log_probs, False),
        ("algorithm.filter_groups.enable", bool((config.algorithm.get("filter_groups") or {}).get("enable")), False),
        ("algorithm.use_kl_in_reward", config.algorithm.use_kl_in_reward, False),
    ):
        if value != needed:
            raise UserError(f"{checked.source} trains on one given response for each prompt. Set {key}={needed}.")
