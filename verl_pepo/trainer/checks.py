"""Checks of a config against the method, the model and the machine. Each failure names its remedy."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from omegaconf import DictConfig

from verl_pepo.errors import UserError
from verl_pepo.settings import (
    ASYNC_TRAINER_MODE,
    ESTIMATORS,
    SIGNAL_ESTIMATORS,
    SIMILARITY_OPTIONS,
    TRAINER_MODE,
    PepoSettings,
    entropy_fraction,
    integer,
    logs_similarity,
    max_batches,
    reference_gpus,
    shaded_replies_freq,
    ulysses_size,
)
from verl_pepo.trainer import megatron_checks
from verl_pepo.trainer.config import override_key


def check_overrides(config: DictConfig, overrides: Sequence[str]) -> None:
    """Refuses a PEPO option that was typed but would have no effect."""
    settings = PepoSettings.read(config.algorithm)
    estimator = config.algorithm.adv_estimator
    for key in map(override_key, overrides):
        option = key.removeprefix("algorithm.pepo.")
        if option in SIMILARITY_OPTIONS and (config.trainer.log_similarity or shaded_replies_freq(config)):
            continue
        if key.startswith(("algorithm.pepo", "preset")) and estimator not in ESTIMATORS:
            raise UserError(f"{key} has no effect with the {estimator} estimator. Use algorithm=pepo_grpo, or drop it.")
        if option in settings.unused():
            raise UserError(f"{key} has no effect with algorithm.pepo.fusion={settings.fusion}. Drop one of the two.")
        if key == "trainer.log_similarity" and logs_similarity(config) and not config.trainer.log_similarity:
            raise UserError(f"{key}=false has no effect with the {estimator} estimator, which always logs VS. Drop it.")


def check_trainer(config: DictConfig) -> None:
    if config.trainer.v1.trainer_mode not in (TRAINER_MODE, ASYNC_TRAINER_MODE) or not config.trainer.use_v1:
        raise UserError(
            f"verl-pepo trains with trainer.use_v1=True and trainer.v1.trainer_mode={TRAINER_MODE} or "
            f"{ASYNC_TRAINER_MODE}; "
            f"trainer.use_v1={config.trainer.use_v1} with '{config.trainer.v1.trainer_mode}' is not supported."
        )


def check_method(config: DictConfig) -> None:
    """What our trainer cannot carry out, whoever launched it."""
    PepoSettings.read(config.algorithm)
    entropy_fraction(config.algorithm)
    max_batches(config.algorithm)
    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
    if actor.strategy == "megatron":
        megatron_checks.check_megatron(config)
    elif actor.strategy not in ("fsdp", "fsdp2"):
        raise UserError(
            f"actor_rollout_ref.actor.strategy={actor.strategy} is not supported. Use fsdp2, fsdp or hardware=megatron."
        )
    weighs_tokens = config.algorithm.adv_estimator in SIGNAL_ESTIMATORS
    needs_signals = any([weighs_tokens, logs_similarity(config), shaded_replies_freq(config)])
    if needs_signals and (config.algorithm.get("rollout_correction") or {}).get("bypass_mode"):
        raise UserError(
            "algorithm.rollout_correction.bypass_mode=True skips the actor's log-prob pass, which is where visual "
            "similarity and entropy come from. Set it to False."
        )
    if weighs_tokens:
        if actor.policy_loss.loss_mode == "geo_mean":
            raise UserError(
                "policy_loss.loss_mode=geo_mean averages the advantages over each response, which undoes token "
                "weights. Choose another loss, or algorithm=grpo."
            )
        if rollout.n < 2:
            raise UserError("Advantages compare the responses to one prompt. Set actor_rollout_ref.rollout.n above 1.")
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
    if reference_gpus(config):
        _check_reference_is_a_model(config)


def _check_reference_is_a_model(config: DictConfig) -> None:
    model = config.actor_rollout_ref.model
    if not (config.actor_rollout_ref.actor.use_kl_loss or config.algorithm.use_kl_in_reward):
        raise UserError("trainer.ref_gpus_per_node has no effect: without a KL term there is no reference. Drop it.")
    if model.lora_rank > 0 or model.lora.get("rank", 0) > 0 or model.lora_adapter_path:
        raise UserError("trainer.ref_gpus_per_node has no effect: under LoRA the actor is its own reference. Drop it.")


def _check_transformers_rollout(config: DictConfig) -> None:
    model, rollout = config.actor_rollout_ref.model, config.actor_rollout_ref.rollout
    for key in ("tensor_model_parallel_size", "data_parallel_size", "pipeline_model_parallel_size"):
        if rollout[key] != 1:
            raise UserError(f"The transformers rollout runs one model per rank. Set actor_rollout_ref.rollout.{key}=1.")
    if rollout.quantization:
        raise UserError("The transformers rollout cannot quantise. Set actor_rollout_ref.rollout.name=vllm.")
    if model.lora_rank > 0 and not model.lora.merge:
        raise UserError("The transformers rollout takes LoRA merged. Set actor_rollout_ref.model.lora.merge=True.")


def check_batches(config: DictConfig) -> None:
    actor, rollout = config.actor_rollout_ref.actor, config.actor_rollout_ref.rollout
    counts = {
        "data.train_batch_size": config.data.train_batch_size,
        "actor_rollout_ref.rollout.n": rollout.n,
        "actor_rollout_ref.actor.ppo_mini_batch_size": actor.ppo_mini_batch_size,
        "actor_rollout_ref.rollout.tensor_model_parallel_size": rollout.tensor_model_parallel_size,
        "trainer.n_gpus_per_node": config.trainer.n_gpus_per_node,
        "trainer.nnodes": config.trainer.nnodes,
        "trainer.total_epochs": config.trainer.total_epochs,
    }
    if config.trainer.total_training_steps is not None:
        counts["trainer.total_training_steps"] = config.trainer.total_training_steps
    micro_sizes = {
        "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu": actor.ppo_micro_batch_size_per_gpu,
        "actor_rollout_ref.rollout.log_prob_micro_batch_size_per_gpu": rollout.log_prob_micro_batch_size_per_gpu,
        "actor_rollout_ref.ref.log_prob_micro_batch_size_per_gpu": (
            config.actor_rollout_ref.ref.log_prob_micro_batch_size_per_gpu
        ),
    }
    if actor.use_dynamic_bsz:
        micro_sizes = {}
    for key, value in (counts | micro_sizes).items():
        integer(value, key)

    devices = config.trainer.n_gpus_per_node * config.trainer.nnodes
    replica = rollout.tensor_model_parallel_size * rollout.data_parallel_size * rollout.pipeline_model_parallel_size
    if devices % replica:
        raise UserError(
            f"A rollout replica takes {replica} devices, which must divide the {devices} of the run. Change "
            "actor_rollout_ref.rollout.tensor_model_parallel_size."
        )
    ranks = _data_parallel_size(config, config.trainer.n_gpus_per_node)
    # The update takes a mini-batch at a time; the log-prob passes take the whole batch.
    prompts = (actor.ppo_mini_batch_size, config.data.train_batch_size, config.data.train_batch_size)
    groups = (ranks, ranks, _data_parallel_size(config, reference_gpus(config)) or ranks)
    for (key, size), n_prompts, n_ranks in zip(micro_sizes.items(), prompts, groups, strict=False):
        if n_prompts * rollout.n % (n_ranks * size):
            raise UserError(
                f"{n_prompts} prompts x {rollout.n} responses do not divide into micro-batches of {size} on {n_ranks} "
                f"rank(s). Change {key} or data.train_batch_size."
            )


def _data_parallel_size(config: DictConfig, gpus_per_node: int) -> int:
    actor, devices = config.actor_rollout_ref.actor, gpus_per_node * config.trainer.nnodes
    if actor.strategy == "megatron":
        return megatron_checks.data_parallel_size(config, devices)
    if devices % ulysses_size(actor):
        raise UserError(f"ulysses_sequence_parallel_size={ulysses_size(actor)} must divide the {devices} devices.")
    return devices // ulysses_size(actor)


def check_data(config: DictConfig) -> None:
    for key in ("train_files", "val_files"):
        files = config.data[key]
        for file in [files] if isinstance(files, str) else files or [""]:
            if "://" not in file and not Path(file).is_file():
                other = " To train without validation, set trainer.test_freq=-1 trainer.val_before_train=False."
                raise UserError(
                    f"data.{key}: {file or 'the file'} does not exist. Run `verl-pepo prepare` first, and point "
                    f"data.dir at the folder that it wrote, or data.{key} at the file.{other * (key == 'val_files')}"
                )
    reward = config.reward.custom_reward_function.path
    if reward and "://" not in reward and not Path(reward).is_file():
        raise UserError(f"reward.custom_reward_function.path: {reward} does not exist. Name your reward's .py file.")


def check_machine(config: DictConfig) -> None:
    """For a run on this machine alone."""
    import torch

    model, rollout = config.actor_rollout_ref.model, config.actor_rollout_ref.rollout
    if config.trainer.device == "cpu":
        # A library of the user's own may bring what the CPU lacks.
        if model.use_remove_padding and not model.external_lib:
            raise UserError("Packed batches need flash-attn. Set actor_rollout_ref.model.use_remove_padding=False.")
        if config.actor_rollout_ref.actor.strategy == "fsdp" and not model.external_lib:
            raise UserError("FSDP1 needs a GPU. Set actor_rollout_ref.actor.strategy=fsdp2.")
    else:
        needed = config.trainer.n_gpus_per_node + reference_gpus(config)
        if (found := torch.cuda.device_count()) < needed:
            raise UserError(
                f"The run needs {needed} GPU(s), but this machine has {found}. Lower trainer.n_gpus_per_node, "
                "use hardware=cpu, or set RAY_ADDRESS to train on a cluster."
            )
        if config.actor_rollout_ref.actor.strategy == "megatron":
            if not find_spec("megatron"):
                raise UserError("Megatron is not installed. Install this package's `megatron` extra.")
        elif not find_spec("flash_attn") and (
            model.use_remove_padding or "flash" in model.override_config.get("attn_implementation", "flash")
        ):
            raise UserError("flash-attn is not installed. Install this package's `fsdp` extra.")
    if rollout.name == "vllm" and not find_spec("vllm"):
        raise UserError(
            "vLLM is not installed. Install this package's `vllm` extra, or set "
            "actor_rollout_ref.rollout.name=transformers."
        )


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
    try:
        omega_conf_to_dataclass(rollout)
        validate_config(config, need_reference_policy(config), need_critic(config))
    except (AssertionError, ValueError, InstantiationException) as error:
        raise UserError(f"veRL refuses this config: {error.__cause__ or error}") from None
