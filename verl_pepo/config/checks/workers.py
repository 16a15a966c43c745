"""Whether veRL's trainer and workers can run as the config asks."""

from importlib.util import find_spec

from omegaconf import DictConfig, OmegaConf

from verl_pepo.config.checks.megatron import check_megatron
from verl_pepo.errors import UserError
from verl_pepo.settings import ASYNC_TRAINER_MODE, TRAINER_MODE, trainer_options, ulysses_size


def check_trainer(config: DictConfig) -> None:
    if config.trainer.v1.trainer_mode not in (TRAINER_MODE, ASYNC_TRAINER_MODE) or not config.trainer.use_v1:
        raise UserError(
            f"verl-pepo trains with trainer.use_v1=True and trainer.v1.trainer_mode={TRAINER_MODE} or "
            f"{ASYNC_TRAINER_MODE}; "
            f"trainer.use_v1={config.trainer.use_v1} with '{config.trainer.v1.trainer_mode}' is not supported."
        )
    trainer_options(config)


def check_workers(config: DictConfig) -> None:
    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
    if actor.strategy == "megatron":
        check_megatron(config)
    elif actor.strategy not in ("fsdp", "fsdp2"):
        raise UserError(
            f"actor_rollout_ref.actor.strategy={actor.strategy} is not supported. Use fsdp2, fsdp or hardware=megatron."
        )
    if actor.checkpoint.get("async_save"):
        raise UserError(
            "FSDP cannot save in the background, and no checkpoint would be marked as finished. Drop "
            "actor_rollout_ref.actor.checkpoint.async_save."
        )
    if config.data.get("use_shm"):
        raise UserError("data.use_shm has no effect, since the rows are mapped into memory. Drop it.")
    if ulysses_size(actor) > 1 and not config.actor_rollout_ref.model.use_remove_padding:
        raise UserError("Ulysses needs packed batches. Set actor_rollout_ref.model.use_remove_padding=True.")
    model = config.actor_rollout_ref.model
    if actor.strategy != "megatron" and model.lora.get("rank", 0) > 0 and not model.lora_rank:
        raise UserError("actor_rollout_ref.model.lora.rank adds no adapter under FSDP. Set model.lora_rank instead.")
    if model.enable_activation_offload and actor.freeze_vision_tower:
        raise UserError(
            "actor_rollout_ref.model.enable_activation_offload needs a backward pass through every layer, and a "
            "frozen tower has none. Drop it, or set actor_rollout_ref.actor.freeze_vision_tower=False."
        )
    if rollout.name == "transformers":
        _check_transformers_rollout(config)
    if trainer_options(config).ref_gpus_per_node:
        _check_reference_is_a_model(config)


def check_with_verl(config: DictConfig) -> None:
    """veRL's own checks, and the names that must be in its registries."""
    from hydra.errors import InstantiationException
    from verl.trainer.ppo.core_algos import ADV_ESTIMATOR_REGISTRY, POLICY_LOSS_REGISTRY
    from verl.trainer.ppo.reward import get_custom_reward_fn
    from verl.trainer.ppo.utils import need_critic, need_reference_policy
    from verl.utils.config import omega_conf_to_dataclass, validate_config
    from verl.utils.import_utils import import_external_libs
    from verl.workers.rollout.base import _ROLLOUT_REGISTRY

    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
    import_external_libs(list(config.actor_rollout_ref.model.external_lib or []))  # they may register names
    for key, value, known in (
        ("algorithm.adv_estimator", config.algorithm.adv_estimator, list(ADV_ESTIMATOR_REGISTRY)),
        ("actor_rollout_ref.actor.policy_loss.loss_mode", actor.policy_loss.loss_mode, list(POLICY_LOSS_REGISTRY)),
        ("actor_rollout_ref.rollout.name", rollout.name, [name for name, _ in _ROLLOUT_REGISTRY]),
    ):
        if value not in known:
            raise UserError(f"{key}={value} does not exist. Choose one of: {', '.join(sorted(known))}.")
    try:
        get_custom_reward_fn(config)
    except Exception as error:  # the user's own code runs on import
        raise UserError(f"Cannot load reward.custom_reward_function: {error.__cause__ or error}") from None
    if not find_spec("vllm"):  # only a cluster's nodes have it. veRL would import it to check LoRA's rank, as we have
        config = DictConfig(OmegaConf.merge(config, {"actor_rollout_ref": {"model": {"lora": {"merge": True}}}}))
    try:
        omega_conf_to_dataclass(rollout)
        validate_config(config, need_reference_policy(config), need_critic(config))
    except (AssertionError, ValueError, InstantiationException) as error:
        raise UserError(f"veRL refuses this config: {error.__cause__ or error}") from None


def _check_reference_is_a_model(config: DictConfig) -> None:
    model = config.actor_rollout_ref.model
    if not (config.actor_rollout_ref.actor.use_kl_loss or config.algorithm.use_kl_in_reward):
        raise UserError("trainer.ref_gpus_per_node has no effect: without a KL term there is no reference. Drop it.")
    if model.lora_rank > 0 or model.lora.get("rank", 0) > 0 or model.lora_adapter_path:
        raise UserError("trainer.ref_gpus_per_node has no effect: under LoRA the actor is its own reference. Drop it.")


def _check_transformers_rollout(config: DictConfig) -> None:
    rollout = config.actor_rollout_ref.rollout
    for key in ("tensor_model_parallel_size", "data_parallel_size", "pipeline_model_parallel_size"):
        if rollout[key] != 1:
            raise UserError(f"The transformers rollout runs one model per rank. Set actor_rollout_ref.rollout.{key}=1.")
    if rollout.quantization:
        raise UserError("The transformers rollout cannot quantise. Set actor_rollout_ref.rollout.name=vllm.")
