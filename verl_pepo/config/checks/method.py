"""Whether the method and its options fit the rest of the config."""

from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.methods.loading import Default, chosen
from verl_pepo.methods.running import Checked
from verl_pepo.settings import max_batches, trainer_options


def check_method(config: DictConfig) -> None:
    Default.read(config.algorithm)
    max_batches(config.algorithm)
    checked = chosen(config.algorithm)
    checked.dry_run()
    if config.algorithm.get("method") and not checked.changes_update:
        raise UserError(
            f"{checked.source} overrides none of weights(), advantages() and loss(), so it is GRPO. Add one."
        )
    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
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
