"""An estimate of the memory that a run takes on each GPU, when every sequence is at its limit.

tests/launch/test_memory.py holds the actor's parts and the cache against real allocations on the CPU, and
`make test-gpu` holds the whole against a GPU. RESERVE and the rollout's working memory are allowances.
"""

from copy import copy
from typing import Self

from omegaconf import DictConfig

from verl_pepo.gpus import GIB, precision
from verl_pepo.launch.shape import Shape
from verl_pepo.settings import ulysses_size
from verl_pepo.workers.savings.chunked_logits import CHUNK_BYTES, CHUNK_LOGITS
from verl_pepo.workers.savings.micro_batches import MIN_LOGITS

MARGIN = 0.05  # the share of a GPU that a run must leave free, since the estimate may be that much too low
RESERVE = 2 * GIB  # two processes' CUDA contexts, NCCL, and what the allocator cannot reuse
# For each logit. The entropy holds the logits and three float32 tensors of their shape, and the backward pass less.
_LOGIT_BYTES = 14
_FUSED_LOGIT_BYTES, _FUSED_TOKENS = 20, 512  # veRL's fused kernel takes so many tokens at a time

Parts = dict[str, float]  # bytes, by what holds them


class MemoryEstimate:
    """The settings on which memory depends, and the memory that follows from them, in bytes."""

    def __init__(self, config: DictConfig, shape: Shape) -> None:
        """`config` must have its savings chosen, and be one that `uncovered` passes."""
        workers = config.actor_rollout_ref
        model, actor, rollout, fsdp = workers.model, workers.actor, workers.rollout, workers.actor.fsdp_config
        length = config.data.max_prompt_length + config.data.max_response_length
        if actor.use_dynamic_bsz:
            budgets = actor.ppo_max_token_len_per_gpu, rollout.log_prob_max_token_len_per_gpu
            rows = [max(tokens / length, 1 / ulysses_size(actor)) for tokens in budgets]  # a row is never cut
        else:
            sizes = actor.ppo_micro_batch_size_per_gpu, rollout.log_prob_micro_batch_size_per_gpu
            rows = [size / ulysses_size(actor) for size in sizes]
        gpus = config.trainer.n_gpus_per_node * config.trainer.nnodes

        self.shape = shape
        self.gpus: int = min(gpus, fsdp.fsdp_size) if fsdp.fsdp_size > 0 else gpus  # that share the weights
        self.lora_rank: int = model.lora_rank
        self.frozen_tower: bool = actor.freeze_vision_tower
        self.weight_bytes = precision(fsdp.model_dtype or "fp32").itemsize  # as stored
        self.compute_bytes = precision((fsdp.get("mixed_precision") or {}).get("param_dtype", "bf16")).itemsize
        self.reshards: bool = fsdp.reshard_after_forward
        self.defers_reduction: bool = fsdp.use_no_sync_for_gradient_accumulation
        self.offloads_weights: bool = fsdp.param_offload
        self.offloads_optimizer: bool = fsdp.optimizer_offload
        self.checkpoints: bool = model.enable_gradient_checkpointing
        self.masks_attention = "flash" not in model.override_config.get("attn_implementation", "flash")
        self.fused: bool = model.use_fused_kernels
        self.chunk: int = CHUNK_LOGITS[config.trainer.device] if workers.savings.chunked_logits else 0  # logits
        self.shares_prompts: bool = workers.savings.shared_prompts
        self.prompt_length: int = config.data.max_prompt_length
        self.length: int = length  # of a prompt with its response
        # The part of that length which gets logits. A budget may be filled with responses to short prompts.
        only_responses = workers.savings.response_logits and not actor.use_dynamic_bsz
        self.scored_length: int = config.data.max_response_length if only_responses else length
        self.rows: float = rows[0]  # in a micro-batch of the update
        self.scored_rows: float = max(rows)  # in the largest micro-batch of any pass
        self.on_vllm: bool = rollout.name == "vllm"  # or else on the Transformers rollout
        self.sends_adapter = bool(model.lora_rank) and not model.lora.get("merge")
        self.rollout_bytes = precision(rollout.dtype).itemsize
        self.rollout_share: float = rollout.gpu_memory_utilization
        self.rollout_gpus: int = rollout.tensor_model_parallel_size * rollout.pipeline_model_parallel_size
        self.rollout_sleeps: bool = rollout.free_cache_engine
        self.rollout_tokens: int = rollout.max_num_batched_tokens
        self.rollout_sequences: int = rollout.max_num_seqs
        self.bucket: int = rollout.checkpoint_engine.update_weights_bucket_megabytes * 2**20 if self.on_vllm else 0

    def with_budget(self, tokens: int) -> Self:
        """Returns the estimate for micro-batches of this many tokens."""
        other = copy(self)
        other.rows = other.scored_rows = tokens / self.length
        return other

    def phases(self, capacity: int) -> dict[str, Parts]:
        """Returns what a GPU with this many bytes holds at each of a step's three peaks."""
        resting = 0 if self.offloads_optimizer else self.moments
        update = {
            "weights": self.stored + self.gathered,
            "optimizer": self.gradients + self.moments,
            "activations": self.activations,
            "logits": self.logits,
        }
        weights = {"the rollout's weights": self.rollout_weights}
        rollout = weights | {"its working memory": self.rollout_working, "its cache": max(0, self.cache(capacity))}
        awake = {} if self.rollout_sleeps else {"the rollout": sum(rollout.values())}
        idle = resting + (0 if self.offloads_weights else self.stored)
        # The weights come back from the host one at a time. Only vLLM's bucket is on the GPU.
        largest = 0 if self.sends_adapter else self.shape.unlayered * self.weight_bytes
        transfer = {"actor": idle, "in transit": largest + self.bucket}
        phases = {
            "the update": update | awake,
            "sampling": {"actor": idle} | rollout,
            "sending the weights": transfer | (awake or weights),
        }
        return {name: parts | {"reserve": RESERVE} for name, parts in phases.items()}

    def shortage(self, capacity: int) -> str | None:
        """Says why a GPU with this many bytes is too small, if it is."""
        for phase, parts in self.phases(capacity).items():
            if (total := sum(parts.values())) > (1 - MARGIN) * capacity:
                return f"{phase} takes {total / GIB:.1f} GiB, and {MARGIN:.0%} must stay free"
        if self.on_vllm and self.cache(capacity) < self.length * self.cache_per_token:
            return f"vLLM's share leaves its cache no room for one sequence of {self.length} tokens"
        return None

    @property
    def trained(self) -> int:
        shape = self.shape
        if self.lora_rank:
            return self.lora_rank * (shape.adapters - (shape.tower_adapters if self.frozen_tower else 0))
        return shape.weights - (shape.tower if self.frozen_tower else 0)

    @property
    def stored(self) -> float:
        return (self.shape.weights * self.weight_bytes + self.lora_rank * self.shape.adapters * 4) / self.gpus

    @property
    def gathered(self) -> float:
        """Counts FSDP's whole copies: of everything, or of what is outside the layers and of two layers."""
        held = self.shape.unlayered + 2 * self._layer if self.reshards else self.shape.weights
        arriving = max(self.shape.unlayered, self._layer) if self.gpus > 1 else 0
        return (held + arriving) * self.compute_bytes

    @property
    def gradients(self) -> float:
        """Counts the shards, and the largest unit's whole gradient, as computed and in float32 for the reduction."""
        unit = self.trained / self.shape.layers if self.lora_rank else max(self.shape.unlayered, self._layer)
        whole = self.trained * 4 if self.defers_reduction else 0
        leaving = self.trained / self.shape.layers * 4 if self.gpus > 1 else 0  # the layer before, being reduced
        return self.moments / 2 + unit * (self.compute_bytes + 4) + leaving + whole

    @property
    def moments(self) -> float:
        """Counts Adam's two moments."""
        return 2 * self.trained * (4 if self.lora_rank else self.weight_bytes) / self.gpus

    @property
    def activations(self) -> float:
        """Counts the decoder's activations for one micro-batch."""
        shape, size = self.shape, self.compute_bytes
        norms = 2 * shape.hidden * (4 + 2 * size)  # each keeps a float32 input, and its result before and after scaling
        layer = norms + size * (4 * shape.query + 4 * shape.intermediate)
        layer += self.length * size if self.masks_attention else 0
        backward = size * (2 * shape.intermediate + 2 * shape.hidden)
        kept = shape.layers * shape.hidden * size + layer if self.checkpoints else shape.layers * layer
        return self.rows * self.length * (kept + backward) + self._prefix_cache

    @property
    def _prefix_cache(self) -> float:
        """A shared prompt's keys and values wait for its responses in float32, and so do their gradients."""
        prompts = self.rows if self.gpus > 1 else min(self.rows, 1)  # other ranks' groups may end at other rows
        return prompts * self.prompt_length * self.shape.cached * (4 + 4) if self.shares_prompts else 0

    @property
    def logits(self) -> float:
        tokens = self.scored_rows * self.scored_length
        if self.shares_prompts:  # a micro-batch takes further short responses
            tokens = max(tokens, min(MIN_LOGITS, self.scored_rows * self.length))
        if self.chunk:  # beside the states' gradient, which adds up in float32
            return min(tokens * self.shape.vocabulary, self.chunk) * CHUNK_BYTES + tokens * self.shape.hidden * 4
        per_entry = min(tokens, _FUSED_TOKENS) * _FUSED_LOGIT_BYTES if self.fused else tokens * _LOGIT_BYTES
        return per_entry * self.shape.vocabulary

    @property
    def rollout_weights(self) -> float:
        adapter = self.trained if self.sends_adapter else 0
        return (self.shape.weights + adapter) * self.rollout_bytes / self.rollout_gpus

    @property
    def rollout_working(self) -> float:
        """Counts one layer on a full batch, and the sampler's tensors: three in float32, and our sum in float64."""
        tokens = max(self.rollout_tokens, 0 if self.on_vllm else self.prompt_length)
        layer = tokens * self.rollout_bytes * (3 * self.shape.intermediate / self.rollout_gpus + 4 * self.shape.hidden)
        return layer + self.rollout_sequences * self.shape.vocabulary * (12 if self.on_vllm else 20)

    @property
    def cache_per_token(self) -> float:
        return self.shape.cached * self.rollout_bytes / self.rollout_gpus

    def cache(self, capacity: int) -> float:
        """vLLM fills the rest of its share. Transformers takes what a batch needs of that, and at least a sequence."""
        room = self.rollout_share * capacity - self.rollout_weights
        if self.on_vllm:
            return room - self.rollout_working
        sequence = self.length * self.cache_per_token
        return max(sequence, min(room, self.rollout_sequences * sequence))

    @property
    def _layer(self) -> float:
        return (self.shape.weights - self.shape.tower - self.shape.unlayered) / self.shape.layers


def uncovered(config: DictConfig) -> str | None:
    """Names the setting, if any, for which there is no estimate."""
    workers = config.actor_rollout_ref
    settings = {
        "Megatron": workers.actor.strategy == "megatron",
        f"rollout.name={workers.rollout.name}": workers.rollout.name not in ("vllm", "transformers"),
        "a quantised rollout": workers.rollout.quantization,
        "model.lora_adapter_path": workers.model.lora_adapter_path,
        "fsdp_config.offload_policy": workers.actor.get("fsdp_config", {}).get("offload_policy"),
        "activation offloading": workers.model.enable_activation_offload,
        "an optimizer other than AdamW": workers.actor.optim.get("optimizer") not in ("Adam", "AdamW"),
    }
    return next((name for name, applies in settings.items() if applies), None)
