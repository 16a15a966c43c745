"""An estimate of the memory that a run takes on each GPU, under FSDP and vLLM, when every sequence is at its limit.

tests/launch/test_memory.py holds the actor's parts and the cache against real allocations on the CPU. RESERVE and
vLLM's working memory are allowances. No GPU has confirmed any of it.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import torch
from omegaconf import DictConfig, OmegaConf

from verl_pepo.errors import UserError
from verl_pepo.gpus import GIB
from verl_pepo.models import family_of
from verl_pepo.settings import ulysses_size
from verl_pepo.workers.savings.rounds import MIN_LOGITS

RESERVE = 2 * GIB  # two processes' CUDA contexts, NCCL, and what the allocator cannot reuse
# For each logit. The entropy holds the logits and three float32 tensors of their shape, and the backward pass less.
_LOGIT_BYTES = 14
_FUSED_LOGIT_BYTES, _FUSED_TOKENS = 20, 512  # veRL's fused kernel takes so many tokens at a time

Parts = dict[str, float]  # bytes, by what holds them


@dataclass(frozen=True)
class Shape:
    """A model's sizes. The first five count parameters."""

    weights: int
    tower: int
    unlayered: int  # of the language model, outside its layers: the embeddings and the output layer
    adapters: int  # for each unit of LoRA's rank
    tower_adapters: int
    layers: int
    hidden: int
    intermediate: int
    vocabulary: int
    query: int  # the width of a token's queries
    key: int  # and of its keys

    @classmethod
    def of(cls, hf_config: Any, model_settings: DictConfig) -> Self:
        """Counts on a model without storage."""
        from peft import LoraConfig, get_peft_model
        from transformers import AutoModelForImageTextToText
        from verl.utils.model import update_model_config

        changes = {key: value for key, value in model_settings.override_config.items() if key != "attn_implementation"}
        update_model_config(hf_config := deepcopy(hf_config), OmegaConf.to_container(OmegaConf.create(changes)))
        family, text = family_of(hf_config), hf_config.get_text_config()
        targets = OmegaConf.to_container(OmegaConf.masked_copy(model_settings, ["target_modules", "exclude_modules"]))
        with torch.device("meta"):
            model = AutoModelForImageTextToText.from_config(hf_config)
            tower = family.vision_tower(model)
            weights, in_tower, in_layers = _count([model]), _count(tower), _count(family.decoder(model).layers)
            try:
                get_peft_model(model, LoraConfig(r=1, **targets))  # type: ignore[arg-type]
            except ValueError as error:
                if model_settings.lora_rank:
                    raise UserError(f"LoRA cannot use actor_rollout_ref.model.target_modules: {error}") from None
        head = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
        return cls(
            *(weights, in_tower, weights - in_tower - in_layers, _count([model]) - weights, _count(tower) - in_tower),
            *(text.num_hidden_layers, text.hidden_size, text.intermediate_size, text.vocab_size),
            *(head * text.num_attention_heads, head * text.num_key_value_heads),
        )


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
    vllm_share: float
    vllm_gpus: int
    vllm_sleeps: bool
    vllm_tokens: int
    vllm_sequences: int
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
            weight_bytes=_bytes(fsdp.model_dtype or "fp32"),
            compute_bytes=_bytes((fsdp.get("mixed_precision") or {}).get("param_dtype", "bf16")),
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
            vllm_share=rollout.gpu_memory_utilization,
            vllm_gpus=rollout.tensor_model_parallel_size * rollout.pipeline_model_parallel_size,
            vllm_sleeps=rollout.free_cache_engine,
            vllm_tokens=rollout.max_num_batched_tokens,
            vllm_sequences=rollout.max_num_seqs,
            bucket=rollout.checkpoint_engine.update_weights_bucket_megabytes * 2**20,
        )

    def phases(self, capacity: int) -> dict[str, Parts]:
        """What a GPU with this many bytes holds at each of a step's three peaks."""
        vllm = self.vllm_share * capacity
        awake = {} if self.vllm_sleeps else {"vLLM": vllm}
        resting = self.moments * (not self.offloads_optimizer)
        update = {
            "weights": self.stored + self.gathered,
            "optimizer": self.gradients + self.moments,
            "activations": self.activations,
            "logits": self.logits,
        }
        sampling = {
            "actor": self.stored * (not self.offloads_weights) + resting,
            "vLLM's weights": self.vllm_weights,
            "its working memory": self.vllm_working,
            "its cache": max(0, self.cache(capacity)),
        }
        transfer = {"actor": self.stored + resting, "bucket": self.bucket}
        phases = {
            "the update": update | awake,
            "sampling": sampling,
            "sending the weights": transfer | (awake or {"vLLM's weights": self.vllm_weights}),
        }
        return {name: parts | {"reserve": RESERVE} for name, parts in phases.items()}

    def shortage(self, capacity: int) -> str | None:
        """Why a GPU with this many bytes is too small, if it is."""
        for phase, parts in self.phases(capacity).items():
            if (total := sum(parts.values())) > capacity:
                return f"{phase} takes {total / GIB:.1f} GiB"
        if self.cache(capacity) < self.length * self.cache_per_token:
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
    def vllm_weights(self) -> float:
        return self.shape.weights * 2 / self.vllm_gpus

    @property
    def vllm_working(self) -> float:
        """One layer on a full batch of tokens, and the sampler's float32 tensors."""
        layer = self.vllm_tokens * 2 * (3 * self.shape.intermediate / self.vllm_gpus + 4 * self.shape.hidden)
        return layer + self.vllm_sequences * self.shape.vocabulary * 3 * 4

    @property
    def cache_per_token(self) -> float:
        """A key and a value in each layer, in 16 bits."""
        return self.shape.layers * 2 * self.shape.key * 2 / self.vllm_gpus

    def cache(self, capacity: int) -> float:
        """vLLM fills the rest of its share."""
        return self.vllm_share * capacity - self.vllm_weights - self.vllm_working

    @property
    def _layer(self) -> float:
        return (self.shape.weights - self.shape.tower - self.shape.unlayered) / self.shape.layers


def uncovered(config: DictConfig) -> str | None:
    """The setting, if any, for which there is no estimate."""
    workers = config.actor_rollout_ref
    settings = {
        "Megatron": workers.actor.strategy == "megatron",
        f"rollout.name={workers.rollout.name}": workers.rollout.name != "vllm",
        "a quantised rollout": workers.rollout.quantization,
        "model.lora_adapter_path": workers.model.lora_adapter_path,
        "fsdp_config.offload_policy": workers.actor.get("fsdp_config", {}).get("offload_policy"),
        "activation offloading": workers.model.enable_activation_offload,
        "an optimizer other than AdamW": workers.actor.optim.get("optimizer") not in ("Adam", "AdamW"),
    }
    return next((name for name, applies in settings.items() if applies), None)


def _count(parts: Any) -> int:
    groups = ([part] if isinstance(part, torch.Tensor) else part.parameters() for part in parts)
    return sum(weight.numel() for group in groups for weight in group)


def _bytes(dtype: Any) -> int:
    return 4 if "32" in str(dtype) else 2
