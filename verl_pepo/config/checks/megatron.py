"""Checks of a Megatron config. A layout that no test compares with the plain formula is refused by name."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.checkpoints import megatron
from verl_pepo.checkpoints.run_folder import NEW_FOLDER, latest_checkpoint
from verl_pepo.errors import UserError
from verl_pepo.models import families, family_of
from verl_pepo.settings import integer

_MODEL = "actor_rollout_ref.model"
_ACTOR = "actor_rollout_ref.actor"
_ENGINE = f"{_ACTOR}.megatron"
_TENSOR, _PIPELINE = "tensor_model_parallel_size", "pipeline_model_parallel_size"
_INCOMPLETE = f"{_ACTOR}.strategy=megatron needs Megatron's other settings too. Use hardware=megatron."
_ANEW = "or start a new run from its `verl-pepo export`"
_END_STAGES = ("num_layers_in_first_pipeline_stage", "num_layers_in_last_pipeline_stage")

# Each key, with the one value that it may have and what any other would ask for.
_FIXED_IN_ENGINE = {
    "context_parallel_size": (1, "Context parallelism"),
    "dynamic_context_parallel": (False, "Dynamic context parallelism"),
    "virtual_pipeline_model_parallel_size": (None, "Virtual pipeline parallelism"),
    "expert_model_parallel_size": (1, "Expert parallelism"),
    "expert_tensor_parallel_size": (None, "Expert tensor parallelism"),
    "router_replay.mode": ("disabled", "Router replay"),
    "use_megatron_fsdp": (False, "Megatron-FSDP"),
    "use_mbridge": (True, "A model built without Megatron-Bridge"),
    "vanilla_mbridge": (False, "The legacy mbridge"),
    "pad_to_length": (False, "Padding to a bucket's length"),
    "qat.enable": (False, "Quantisation-aware training"),
    "dtype": ("bfloat16", "Loss scaling"),
}
_FIXED_IN_ACTOR = {
    "qat.enable": (False, "Quantisation-aware training"),
    "checkpoint.async_save": (False, "Saving in the background"),
}
_FIXED_IN_MODEL = {
    "lora_rank": (0, "LoRA"),
    "lora.rank": (0, "LoRA"),
    "mtp.enable": (False, "Multi-token prediction"),
    "use_fused_kernels": (False, "The fused output layer"),
    "use_liger": (False, "Liger"),
    "tiled_mlp.enabled": (False, "The tiled MLP"),
    "enable_activation_offload": (False, "Activation offloading"),
}


def check_megatron(config: DictConfig) -> None:
    """What can be refused without reading the model."""
    model, actor, ref = (config.actor_rollout_ref[name] for name in ("model", "actor", "ref"))
    if "megatron" not in actor or "megatron" not in ref:
        raise UserError(_INCOMPLETE)
    if config.trainer.device != "cuda" and not model.external_lib:  # a library may bring what the CPU lacks
        raise UserError(f"Megatron needs GPUs, not trainer.device={config.trainer.device}. Use hardware=cpu.")
    if config.actor_rollout_ref.rollout.name == "transformers":  # the bridge names weights as a checkpoint's files do
        raise UserError(
            "The transformers rollout is not supported with hardware=megatron. Set actor_rollout_ref.rollout.name=vllm."
        )
    _check_fixed(model, _MODEL, _FIXED_IN_MODEL)
    _check_fixed(actor, _ACTOR, _FIXED_IN_ACTOR)
    for prefix, engine in ((_ENGINE, actor.megatron), ("actor_rollout_ref.ref.megatron", ref.megatron)):
        _check_fixed(engine, prefix, _FIXED_IN_ENGINE)
        _check_transformer_overrides(engine, prefix)
        if engine.use_remove_padding != model.use_remove_padding:
            raise UserError(f"{prefix}.use_remove_padding follows {_MODEL}.use_remove_padding. Set that instead.")
    data_parallel_size(config, config.trainer.n_gpus_per_node * config.trainer.nnodes)
    for key in (_TENSOR, _PIPELINE):
        if ref.megatron[key] != actor.megatron[key]:
            raise UserError(f"The reference has the actor's layout. Drop actor_rollout_ref.ref.megatron.{key}.")

    if model.override_config:
        raise UserError(f"Megatron-Bridge reads the checkpoint's own config.json. Drop {_MODEL}.override_config.")
    recomputes = actor.megatron.override_transformer_config.get("recompute_granularity") is not None
    if model.enable_gradient_checkpointing != recomputes:
        raise UserError(
            f"Megatron ignores {_MODEL}.enable_gradient_checkpointing and follows "
            f"{_ENGINE}.override_transformer_config.recompute_granularity. Set them to True and full, or to False "
            "and null."
        )
    if actor.optim.get("lr_scheduler_type", actor.optim.lr_decay_style) != actor.optim.lr_decay_style:
        raise UserError(f"{_ACTOR}.optim.lr_decay_style follows {_ACTOR}.optim.lr_scheduler_type. Set that instead.")


def check_megatron_model(config: DictConfig, hf_config: Any) -> None:
    """What depends on the model's family and sizes, and on the checkpoint that the run would resume from."""
    engine = config.actor_rollout_ref.actor.megatron
    family = family_of(hf_config)
    if not family.on_megatron:
        names = " and ".join(other.name for other in families().values() if other.on_megatron)
        raise UserError(f"hardware=megatron trains {names}, not '{hf_config.model_type}'. Use hardware=gpu.")
    if config.actor_rollout_ref.model.use_remove_padding and not family.megatron_packs:
        raise UserError(f"Megatron-Bridge does not pack {family.name}. Set {_MODEL}.use_remove_padding=False.")

    text, vision = hf_config.get_text_config(), hf_config.vision_config
    heads = {"key-value heads": text.num_key_value_heads}
    if family.megatron_splits_tower:
        heads["vision heads"] = vision.num_heads
    for name, count in heads.items():
        if count % engine[_TENSOR]:
            raise UserError(f"{_ENGINE}.{_TENSOR}={engine[_TENSOR]} must divide the model's {count} {name}.")

    first_stage = _layers_in_first_stage(engine, text.num_hidden_layers)
    # A stage that ends with such an addition fails too: its output can be a view, which Megatron refuses to free.
    if first_stage <= (needed := len(getattr(vision, "deepstack_visual_indexes", ()))):
        raise UserError(
            f"{family.name} adds image features after its first {needed} layers, so the first pipeline stage needs at "
            f"least {needed + 1}; it has {first_stage}. Lower {_ENGINE}.{_PIPELINE}, or set "
            f"+{_ENGINE}.override_transformer_config.{_END_STAGES[0]}."
        )
    if checkpoint := _resumed_checkpoint(config):
        _check_resumable(config, checkpoint)


def check_not_resuming_megatron(config: DictConfig) -> None:
    """Refuses a Megatron checkpoint for a run on FSDP, whose workers would only report a missing shard."""
    if (checkpoint := _resumed_checkpoint(config)) and megatron.is_megatron(checkpoint / "actor"):
        raise UserError(
            f"{checkpoint} was saved by Megatron, and FSDP cannot resume from it. Use hardware=megatron, {_ANEW}."
        )


def data_parallel_size(config: DictConfig, devices: int) -> int:
    """How many copies of the model the devices hold."""
    engine = config.actor_rollout_ref.actor.get("megatron")
    if engine is None:
        raise UserError(_INCOMPLETE)
    tensor, pipeline = (integer(engine[key], f"{_ENGINE}.{key}") for key in (_TENSOR, _PIPELINE))
    if devices % (tensor * pipeline):
        raise UserError(
            f"{_TENSOR}={tensor} x {_PIPELINE}={pipeline} must divide the {devices} device(s). Change them under "
            f"{_ENGINE}, or trainer.n_gpus_per_node."
        )
    return devices // (tensor * pipeline)


def _resumed_checkpoint(config: DictConfig) -> Path | None:
    trainer = config.trainer
    if trainer.resume_mode == "resume_path" and trainer.resume_from_path:
        return Path(trainer.resume_from_path)
    return latest_checkpoint(Path(trainer.default_local_dir)) if trainer.resume_mode == "auto" else None


def _check_resumable(config: DictConfig, checkpoint: Path) -> None:
    actor, saved = config.actor_rollout_ref.actor, checkpoint / "actor"
    if (saved / "fsdp_config.json").is_file():
        raise UserError(f"{checkpoint} was saved by FSDP, and Megatron cannot resume from it. {NEW_FOLDER}, {_ANEW}.")
    if not megatron.is_megatron(saved):
        return
    engine, loaded = actor.megatron, actor.checkpoint.load_contents
    if "model" in loaded and not engine.use_dist_checkpointing:
        megatron.check_has_weights(saved)
    # The random state is saved for each rank, and so by default is the optimizer's.
    if "extra" in loaded or ("optimizer" in loaded and not engine.dist_ckpt_optim_fully_reshardable):
        before = megatron.saved_layout(saved)
        now = {key: engine[key] for key in (_TENSOR, _PIPELINE)}
        now |= {key: engine.override_transformer_config.get(key) for key in _END_STAGES}
        if changed := [f"{key}={before[key]}" for key, value in now.items() if before.get(key, value) != value]:
            raise UserError(
                f"{checkpoint} was saved with {' and '.join(changed)}, and Megatron resumes only in the same layout. "
                f"Use that, {_ANEW}."
            )


def _check_fixed(section: DictConfig, prefix: str, fixed: dict[str, Any]) -> None:
    for key, (allowed, feature) in fixed.items():
        if OmegaConf.select(section, key, default=allowed) != allowed:
            value = "null" if allowed is None else allowed
            raise UserError(f"{feature} is not supported with hardware=megatron. Set {prefix}.{key}={value}.")


def _check_transformer_overrides(engine: DictConfig, prefix: str) -> None:
    """These reach Megatron unread by veRL, so any other could move tokens or layers, or bypass the hooks."""
    for key in engine.override_transformer_config:
        if not (key in (*_END_STAGES, "attention_backend") or key.startswith("recompute_") or key.endswith("_fusion")):
            raise UserError(
                f"{prefix}.override_transformer_config.{key} is not supported with hardware=megatron. Drop it. The "
                f"supported keys are attention_backend, recompute_*, *_fusion, {' and '.join(_END_STAGES)}."
            )


def _layers_in_first_stage(engine: DictConfig, n_layers: int) -> int:
    overrides = engine.override_transformer_config
    given = {key: integer(overrides[key], key) for key in _END_STAGES if overrides.get(key) is not None}
    if given and engine[_PIPELINE] == 1:
        raise UserError(f"{next(iter(given))} has no effect with {_ENGINE}.{_PIPELINE}=1. Drop it.")
    stages, layers = engine[_PIPELINE] - len(given), n_layers - sum(given.values())
    if (layers < stages or layers % stages) if stages else layers:
        raise UserError(
            f"The model's {n_layers} layers do not divide among {engine[_PIPELINE]} pipeline stages. Change "
            f"{_ENGINE}.{_PIPELINE}, or {' or '.join(_END_STAGES)} under +{_ENGINE}.override_transformer_config."
        )
    return given.get(_END_STAGES[0]) or layers // stages
