"""The `Origin` of a training run. Every setting counts, except those that are listed here as harmless."""

import os
import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from verl_pepo.checkpoints.inputs import code_files, model_inputs
from verl_pepo.checkpoints.model import Model
from verl_pepo.network import could_be_hub_id
from verl_pepo.origin import Content, Origin
from verl_pepo.redaction import HIDDEN, redacted
from verl_pepo.settings import REGROUPED_MODES

MODEL_PATH = "actor_rollout_ref.model.path"
# The options of vLLM that share out memory and time, under veRL's names and its own.
_VLLM_RESOURCES = (
    *("gpu_memory_utilization", "max_num_seqs", "max_num_batched_tokens", "enforce_eager"),
    *("*_parallel_size", "enable_chunked_prefill", "enable_prefix_caching", "enable_sleep_mode", "disable_log_stats"),
    *("cudagraph_capture_sizes", "compilation_config*", "distributed_executor_backend", "limit_mm_per_prompt*"),
    *("skip_mm_profiling", "mm_processor_cache_gb", "kv_cache_memory_bytes", "cpu_offload_gb", "swap_space"),
    *("disable_custom_all_reduce", "scheduling_policy", "hf_token", "download_dir"),
)
# These say where and how the work is done, and leave the objective and the batches as they are.
_HARMLESS = {
    "": ("ray_kwargs.*", "transfer_queue.*", "*profiler.*", "*_target_", "tool_limits.processes"),
    "trainer.": (
        *("nnodes", "n_gpus_per_node", "ref_gpus_per_node", "device", "balance_batch", "check_*", "*_s", "*_timeout"),
        *("project_name", "experiment_name", "log*", "*_freq", "val_*", "*_dir", "resume_*", "*ckpt*"),
        *("esi_redundant_time", "checkpoint_callback_class"),
    ),
    "data.": ("dir", "val_*", "validation_shuffle", "*_workers", "use_shm", "trust_remote_code", "tool_description"),
    "reward.": ("num_workers", "sandbox_fusion.max_concurrent"),
    "actor_rollout_ref.": (
        *("savings.*", "nccl_timeout", "*micro_batch_size*", "*use_dynamic_bsz", "*max_token_len_per_gpu"),
        *("*_offload", "*.offload_policy", "*.reshard_after_forward", "*.fsdp_size", "*.forward_prefetch"),
        *("*.wrap_policy.*", "*.use_orig_params", "*.use_no_sync_*", "*.pad_to_length*", "*.use_remove_padding"),
        *("*.ulysses_sequence_parallel_size", "*.use_torch_compile", "*.entropy_from_logits_*", "*.full_determinism"),
        *("*.entropy_checkpointing", "*.use_fused_kernels", "*.optim.total_training_steps"),
        *("*.megatron.*_parallel_size", "*.megatron.sequence_parallel", "*.override_transformer_config.recompute_*"),
        *("*.checkpoint.save_*", "*.checkpoint.async_save", "*.checkpoint.strict", "*.checkpoint.mbridge_config.*"),
        "*.router_replay.record_file",
        "ref.fsdp_config.model_dtype",  # the reference computes in its mixed precision, whatever it is stored in
    ),
    "actor_rollout_ref.model.": (
        *("enable_gradient_checkpointing", "use_shm", "use_liger", "fused_kernel_options.*", "tiled_mlp.*"),
        *("trust_remote_code", "override_config.attn_implementation", "lora.merge"),
    ),
    "actor_rollout_ref.rollout.": (
        *_VLLM_RESOURCES,
        *(f"engine_kwargs.vllm.{name}" for name in _VLLM_RESOURCES),
        *("name", "nnodes", "n_gpus_per_node", "free_cache_engine", "layered_summon", "multi_stage_wake_up"),
        *("checkpoint_engine.*", "agent.num_workers", "val_kwargs.*", "trace.*", "prometheus.*", "limit_images"),
        *("load_format", "max_model_len"),  # veRL sends the weights itself; `counted_settings` looks at the length
    ),
}
# A variable of the workers may configure a user's reward, unless it is a library's.
_VARIABLES = "ray_kwargs.ray_init.runtime_env.env_vars."
_LIBRARIES_VARIABLE = re.compile(
    r"(VERL|RAY|VLLM|HF|TRANSFORMERS|TOKENIZERS|(PY)?TORCH\w*|CUDA|NVTE|TRITON|NCCL|GLOO|UCX|FI|G?OMP|MKL|MALLOC|THP|TQ|LD"
    r"|GLIBC|WANDB|TENSORBOARD|MLFLOW|SWANLAB)_.*|PYTHON.*|PATH|TMPDIR|(?i:.*_proxy)"
)
_PROMPT_LIMITS = ("data.max_prompt_length", "actor_rollout_ref.rollout.prompt_length")
_ROLLOUT, _ROLLOUT_LENGTHS = "actor_rollout_ref.rollout", ("max_model_len", "prompt_length", "response_length")
_MICRO_BATCH = "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu"
_MODEL_KEYS = ("*model.path", "*.model_path", "*.hf_config_path", "*.tokenizer_path")
_FILE_KEYS = ("*path", "*_file", "*_files", "algorithm.method", "tools")
# A name under these is the user's, and may stand for a file that the run writes.
_USERS_KEYS = ("*.reward_kwargs.*", "algorithm.options.*")


def is_among(key: str, *patterns: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in patterns)


def is_harmless(key: str) -> bool:
    if key.startswith(_VARIABLES):
        return bool(_LIBRARIES_VARIABLE.fullmatch(key.removeprefix(_VARIABLES)))
    patterns = (section + name for section, names in _HARMLESS.items() for name in names)
    return is_among(key, *patterns) and not is_among(key, *_USERS_KEYS)


def vllm_settings(options: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Returns those options of vLLM's engine that can change a response."""
    return {name: value for name, value in (options or {}).items() if not is_among(name, *_VLLM_RESOURCES)} or None


def counted_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the settings that can change what a run learns, by dotted key. A secret does not count."""
    settings = {key: value for key, value in _flattened(redacted(config)) if value != HIDDEN}
    length, prompt, response = (settings.get(f"{_ROLLOUT}.{name}") for name in _ROLLOUT_LENGTHS)
    if length and prompt and response and length < prompt + response:  # vLLM then cuts responses short
        settings["the rollout's max_model_len"] = length
    unused: list[str] = []
    if not settings.get("data.filter_overlong_prompts") and settings.get("data.truncation") == "error":
        unused += _PROMPT_LIMITS  # no row is left out or cut
    if tools := settings.pop("tools", None):
        tools = [tools] if isinstance(tools, str) else tools
        settings["tools"] = [name for name in tools if name.endswith(".py")] or None
        settings["built-in tools"] = [name for name in tools if not name.endswith(".py")]
    else:
        unused.append("tool_limits.*")
    if not (settings.get("critic.enable") or settings.get("algorithm.adv_estimator") == "gae"):
        unused.append("critic.*")
    for section in ("reward.reward_model.enable", "distillation.enabled"):
        if not settings.get(section):
            unused.append(f"{section.rpartition('.')[0]}.*")
    if settings.get("reward.custom_reward_function.reward_kwargs.model") == settings.get(MODEL_PATH):
        unused.append("reward.custom_reward_function.reward_kwargs.model")
    counted = {key: value for key, value in settings.items() if not (is_harmless(key) or is_among(key, *unused))}
    if settings.get("actor_rollout_ref.actor.policy_loss.loss_mode") in REGROUPED_MODES:
        counted[_MICRO_BATCH] = settings.get(_MICRO_BATCH)
    return counted


def run_origin(config: Mapping[str, Any]) -> Origin:
    """A setting that names files is replaced by their content."""
    settings, inputs = {}, dict[str, Content]()
    for key, value in counted_settings(config).items():
        if found := inputs_named_by(key, value):
            inputs |= found
        else:
            settings[key] = value
    return Origin(settings, inputs)


def model_input(key: str, part: str) -> str:
    """Returns the name of the input for one part of the model that a setting names."""
    return f"{key} ({part})"


def key_of(input_name: str) -> str:
    """Returns the setting that named an input."""
    return input_name.partition(" ")[0]


def inputs_named_by(key: str, value: Any) -> dict[str, Content]:
    """It is empty for a setting that names no files, or none that this machine has, such as a remote URL."""
    names = [value] if isinstance(value, str) else value
    if not value or not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        return {}
    if is_among(key, *_MODEL_KEYS) and not is_among(key, *_USERS_KEYS):
        folder = os.path.expanduser(value)
        if not (os.path.isdir(folder) or (key == MODEL_PATH and could_be_hub_id(value))):
            return {}
        return {model_input(key, part): content for part, content in model_inputs(Model(folder)).items()}
    if key.endswith(".external_lib"):
        names = [f"pkg://{module}" for module in names]
    elif not is_among(key, *_FILE_KEYS) or is_among(key, *_USERS_KEYS):
        return {}
    files = [file for name in names for file in _files_of(name)]
    return {key: Content.of(", ".join(names), files)} if files else {}


def _files_of(name: str) -> list[Path]:
    path = Path(name).expanduser()
    if name.startswith(("pkg://", "file://")) or path.suffix == ".py":
        return code_files(name)
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return list(filter(Path.is_file, files))


def _flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in section.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value
