"""An estimate of the memory that a run takes on each GPU, when every sequence is at its limit.

tests/launch/test_memory.py holds the actor's parts and the cache against real allocations on the CPU, and
`make test-gpu` holds the whole against a GPU. RESERVE and the rollout's working memory are allowances.
"""

from dataclasses import dataclass
from typing import Self

from omegaconf import DictConfig

from verl_pepo.gpus import GIB, precision
from verl_pepo.launch.shape import Shape
from verl_pepo.settings import ulysses_size
from verl_pepo.workers.savings.micro_batches import MIN_LOGITS

MARGIN = 0.05  # the share of a GPU that a run must leave free, since the estimate may be that much too low
RESERVE = 2 * GIB  # two processes' CUDA contexts, NCCL, and what the allocator cannot reuse
# For each logit. The entropy holds the logits and three float32 tensors of their shape, and the backward pass less.
_LOGIT_BYTES = 14
_FUSED_LOGIT_BYTES, _FUSED_TOKENS = 20, 512  # veRL's fused kernel takes so many tokens at a time

Parts = dict[str, float]  # bytes, by what holds them


@dataclass(frozen=True)
class Plan:
    """The settings on which memory depends, and the memory that follows from them."""

    shape: Shape
    gpus: int  # that share the weights
    lora_rank: int
    frozen_tower: bool
    weight_bytes: int  # as stored
    compute_bytes: int
    reshards: bool
    defers_reduction: bool
    offloads_weights: bool
    offloads_optimizer: bool
    checkpoints: bool
    masks_attention: bool
    fused: bool
    shares_prompts: bool
    prompt_length: int
    length: int  # of a prompt with its response
    scored_length: int  # the part of it that gets logits
    rows: float  # in a micro-batch of the update
    scored_rows: float  # in the largest micro-batch of any pass
    on_vllm: bool  # or else on the Transformers rollout
    sends_adapter: bool
    rollout_bytes: int
    rollout_share: float
    rollout_gpus: int
    rollout_sleeps: bool
    rollout_tokens: int
    rollout_sequences: int
    bucket: int

    @classmethod
    def of(cls, config: DictConfig, shape: Shape) -> Self:
        """`config` must have its savings chosen, and be one that `uncovered` passes."""
        workers = config.actor_rollout_ref
        model, actor, rollout, fsdp = workers.model, workers.actor, workers.rollout, workers.actor.fsdp_config
        length = config.data.max_prompt_length + config.data.max_response_length
        if actor.use_dynamic_bsz:
            budgets = actor.ppo_max_token_len_per_gpu, rollout.log_prob_max_token_len_per_gpu
            rows = [tokens / length for tokens in budgets]
        else:
            sizes = actor.ppo_micro_batch_size_per_gpu, rollout.log_prob_micro_batch_size_per_gpu
            rows = [size / ulysses_size(actor) for size in sizes]
        gpus = config.trainer.n_gpus_per_node * config.trainer.nnodes
        return cls(
            shape,
            gpus=min(gpus, fsdp.fsdp_size) if fsdp.fsdp_size > 0 else gpus,
            lora_rank=model.lora_rank,
            frozen_tower=actor.freeze_vision_tower,
            weight_bytes=precision(fsdp.model_dtype or "fp32").itemsize,
            compute_bytes=precision((fsdp.get("mixed_precision") or {}).get("param_dtype", "bf16")).itemsize,
            reshards=fsdp.reshard_after_forward,
            defers_reduction=fsdp.use_no_sync_for_gradient_accumulation,
            offloads_weights=fsdp.param_offload,
            offloads_optimizer=fsdp.optimizer_offload,
            checkpoints=model.enable_gradient_checkpointing,
            masks_attention="flash" not in model.override_config.get("attn_implementation", "flash"),
            fused=model.use_fused_kernels,
            shares_prompts=workers.savings.shared_prompts,
            prompt_length=config.data.max_prompt_length,
            length=length,
            scored_length=config.data.max_response_length if workers.savings.response_logits else length,
            rows=rows[0],
            scored_rows=max(rows),
            on_vllm=rollout.name == "vllm",
            sends_adapter=bool(model.lora_rank) and not model.lora.get("merge"),
            rollout_bytes=precision(rollout.dtype).itemsize,
            rollout_share=rollout.gpu_memory_utilization,
            rollout_gpus=rollout.tensor_model_parallel_size * rollout.pipeline_model_parallel_size,
            rollout_sleeps=rollout.free_cache_engine,
            rollout_tokens=rollout.max_num_batched_tokens,
            rollout_sequences=rollout.max_num_seqs,
            bucket=rollout.checkpoint_engine.update_weights_bucket_megabytes * 2**20,
        )

    def phases(self, capacity: int) -> dict[str, Parts]:
        """What a GPU with this many bytes holds at each of a step's three peaks."""
        resting = self.moments * (not self.offloads_optimizer)
        update = {
            "weights": self.stored + self.gathered,
            "optimizer": self.gradients + self.moments,
            "activations": self.activations,
            "logits": self.logits,
        }
        weights = {"the rollout's weights": self.rollout_weights}
        rollout = weights | {"its working memory": self.rollout_working, "its cache": max(0, self.cache(capacity))}
        awake = {} if self.rollout_sleeps else {"the rollout": sum(rollout.values())}
        idle = self.stored * (not self.offloads_weights) + resting
        # The weights come back from the host one at a time. Only vLLM's bucket is on the GPU.
        largest = self.shape.unlayered * self.weight_bytes * (not self.sends_adapter)
        transfer = {"actor": idle, "in transit": largest + self.bucket * self.on_vllm}
        phases = {
            "the update": update | awake,
            "sampling": {"actor": idle} | rollout,
            "sending the weights": transfer | (awake or weights),
        }
        return {name: parts | {"reserve": RESERVE} for name, parts in phases.items()}

    def shortage(self, capacity: int) -> str | None:
        """Why a GPU with this many bytes is too small, if it is."""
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
            return self.lora_rank * (shape.adapters - shape.tower_adapters * self.frozen_tower)
        return shape.weights - shape.tower * self.frozen_tower

    @property
    def stored(self) -> float:
        return (self.shape.weights * self.weight_bytes + self.lora_rank * self.shape.adapters * 4) / self.gpus

    @property
    def gathered(self) -> float:
        """FSDP's whole copies: of everything, or of what is outside the layers, the running layer and the next."""
        held = self.shape.unlayered + 2 * self._layer if self.reshards else self.shape.weights
        arriving = max(self.shape.unlayered, self._layer) * (self.gpus > 1)
        return (held + arriving) * self.compute_bytes

    @property
    def gradients(self) -> float:
        """The shards, and the largest unit's whole gradient as computed and as cast to float32 for the reduction."""
        unit = self.trained / self.shape.layers if self.lora_rank else max(self.shape.unlayered, self._layer)
        whole = self.trained * 4 * self.defers_reduction
        leaving = self.trained / self.shape.layers * 4 * (self.gpus > 1)  # the layer before, while it is reduced
        return self.moments / 2 + unit * (self.compute_bytes + 4) + leaving + whole

    @property
    def moments(self) -> float:
        """Adam's two."""
        return 2 * self.trained * (4 if self.lora_rank else self.weight_bytes) / self.gpus

    @property
    def activations(self) -> float:
        """The decoder's, for one micro-batch."""
        shape, size = self.shape, self.compute_bytes
        norms = 2 * shape.hidden * (4 + 2 * size)  # each keeps a float32 input, and its result before and after scaling
        layer = norms + size * (4 * shape.query + 4 * shape.intermediate)
        layer += self.length * size * self.masks_attention
        backward = size * (2 * shape.intermediate + 2 * shape.hidden)
        kept = shape.layers * shape.hidden * size + layer if self.checkpoints else shape.layers * layer
        return self.rows * self.length * (kept + backward) + self._held_prompt

    @property
    def _held_prompt(self) -> float:
        """A shared prompt's keys and values wait for its responses in float32, and so do their gradients."""
        return self.shares_prompts * self.prompt_length * self.shape.layers * 2 * self.shape.key * (4 + 4)

    @property
    def logits(self) -> float:
        tokens = self.scored_rows * self.scored_length
        if self.shares_prompts:  # a round takes further short responses
            tokens = max(tokens, min(MIN_LOGITS, self.scored_rows * self.length))
        per_entry = min(tokens, _FUSED_TOKENS) * _FUSED_LOGIT_BYTES if self.fused else tokens * _LOGIT_BYTES
        return per_entry * self.shape.vocabulary

    @property
    def rollout_weights(self) -> float:
        return (self.shape.weights + self.trained * self.sends_adapter) * self.rollout_bytes / self.rollout_gpus

    @property
    def rollout_working(self) -> float:
        """One layer on a full batch of tokens, and the sampler's tensors: three in float32, and our sum in float64."""
        tokens = max(self.rollout_tokens, 0 if self.on_vllm else self.prompt_length)
        layer = tokens * self.rollout_bytes * (3 * self.shape.intermediate / self.rollout_gpus + 4 * self.shape.hidden)
        return layer + self.rollout_sequences * self.shape.vocabulary * (12 if self.on_vllm else 20)

    @property
    def cache_per_token(self) -> float:
        """A key and a value in each layer."""
        return self.shape.layers * 2 * self.shape.key * self.rollout_bytes / self.rollout_gpus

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
    """The setting, if any, for which there is no estimate."""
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
