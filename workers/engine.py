"""veRL's FSDP engine, emitting visual similarity beside the log-probs when the driver asks for it."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from torch.optim import Optimizer
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_name
from verl.utils.fsdp_utils import fsdp_version
from verl.workers.engine.base import EngineRegistry

from verl_pepo.algorithm.similarity import SimilarityMeter
from verl_pepo.algorithm.tokens import Shard
from verl_pepo.models import family_of
from verl_pepo.models.lora import tower_modules
from verl_pepo.patches import (
    frozen_vision_tower,
    fused_output_layer,
    nested_fsdp_units,
    unfinished_offload,
    unfused_adamw,
)
from verl_pepo.workers.lora import Weights, adapter_weights, merged_weights
from verl_pepo.workers.savings.engine import SavingEngine
from verl_pepo.workers.signals import REQUEST, SECONDS, SIMILARITY, LayerTaps, Stopwatch, rank_shard

# The key of these engines in veRL's registry. Its "language_model" stays veRL's own.
MODEL_TYPE = "pepo_language_model"


def allow_no_tokens(micro_batch: TensorDict) -> None:
    """A mini-batch that is masked throughout has a loss of 0. veRL's average would make it 0 / 0."""
    if not tu.get_non_tensor_data(micro_batch, "batch_num_tokens", default=1):
        tu.assign_non_tensor(micro_batch, batch_num_tokens=1)


@EngineRegistry.register(model_type=MODEL_TYPE, backend=["fsdp", "fsdp2"], device="cuda")
class PepoEngine(SavingEngine):
    freeze_vision_tower = False
    rollout_dtype = torch.bfloat16
    _measuring: SimilarityMeter | None = None  # of the micro-batch that is running

    def __init__(self, model_config: Any, **configs: Any) -> None:
        model_config.model_type = "language_model"
        self.family = family_of(model_config.hf_config)
        # veRL's own copy of this setting would be saved with each checkpoint, which would then need flash-attn.
        vars(model_config.hf_config).pop("attn_implementation", None)
        super().__init__(model_config, **configs)

    def _build_module(self) -> nn.Module:
        model = super()._build_module()
        self._taps = LayerTaps(self._decoder)
        self._tower, self._tower_modules = self.family.vision_tower(model), tower_modules(model)
        return model

    def _build_fsdp_module(self, module: nn.Module) -> nn.Module:
        if self.freeze_vision_tower:
            frozen_vision_tower.freeze(self._tower, self.engine_config)
        nested_fsdp_units.apply()
        if self.model_config.use_fused_kernels:
            fused_output_layer.apply()
        if self.engine_config.strategy == "fsdp2":
            unfinished_offload.apply(module)
        return super()._build_fsdp_module(module)

    def _build_optimizer(self, module: nn.Module) -> Optimizer:
        return unfused_adamw.fuse(super()._build_optimizer(module))

    def get_per_tensor_param(self, *args: Any, **kwargs: Any) -> tuple[Weights, dict | None]:
        """The weights for the rollout, and PEFT's config if they are an adapter."""
        weights, peft_config = self._lora_weights() if self._is_lora else super().get_per_tensor_param(*args, **kwargs)
        hf_config = self.model_config.hf_config
        if peft_config:
            return weights, peft_config
        return ((self.family.published_name(hf_config, name), value) for name, value in weights), None

    def _lora_weights(self) -> tuple[Weights, dict | None]:
        if fsdp_version(self.module) == 1:  # which reads its state on the GPU only
            self.to(get_device_name(), model=True, optimizer=False, grad=False)
        model: Any = getattr(self.module, "_fsdp_wrapped_module", self.module)
        state = self.module.state_dict()
        if self.model_config.lora.get("merge"):
            return merged_weights(model, state, self.rollout_dtype), None
        tower_is_unchanged = self.freeze_vision_tower and not self.model_config.lora_adapter_path
        weights = adapter_weights(model, state, left_out=self._tower_modules if tower_is_unchanged else ())
        return weights, model.peft_config["default"].to_dict()

    def forward_backward_batch(self, data: TensorDict, loss_function: Callable, forward_only: bool = False) -> dict:
        self._stopwatch = Stopwatch(get_device_name())
        output = super().forward_backward_batch(data, loss_function, forward_only)
        output["model_output"] |= self.timing_of(output["model_output"])
        if self.engine_config.forward_only and not self.engine_config.reshard_after_forward:
            self._free_gathered_weights()
        return output

    def _free_gathered_weights(self) -> None:
        """FSDP would keep them until a backward pass, which the reference never has."""
        for unit in self.module.modules():
            if isinstance(unit, FSDPModule):
                unit.reshard()
            elif isinstance(unit, FullyShardedDataParallel) and unit._handle:
                unit._handle.reshard(free_unsharded_flat_param=True)

    def timing_of(self, columns: dict[str, Any]) -> dict[str, Tensor]:
        """The latest pass's time for VS. Only per-row fields reach the driver, so every row carries this rank's."""
        if SIMILARITY not in columns:
            return {}
        seconds = torch.full((columns[SIMILARITY].shape[0],), self._stopwatch.seconds())
        return {SECONDS: torch.nested.nested_tensor_from_jagged(seconds, torch.arange(len(seconds) + 1))}

    def _forward_step(self, micro_batch: TensorDict, loss: Callable | None, forward_only: bool) -> tuple[Tensor, dict]:
        allow_no_tokens(micro_batch)
        with ExitStack() as stack:
            if request := tu.get_non_tensor_data(micro_batch, REQUEST, default=None):
                stack.callback(setattr, self, "_measuring", None)
                with self._stopwatch.running():
                    self._measuring = self._meter(micro_batch, request.measure)
                stack.enter_context(self._taps.feeding(self._measuring, request.layers, self._stopwatch))
            return super()._forward_step(micro_batch, loss, forward_only)

    def prepare_model_outputs(
        self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any
    ) -> dict:
        columns = super().prepare_model_outputs(output, output_args, micro_batch, logits_processor_func)
        if self._measuring and (not self._shared or self._shared.has_responses):
            # One value per response token, at the token's own position: unlike the log-probs, it needs no shift.
            with self._stopwatch.running():
                offsets = micro_batch["responses"].offsets()
                columns[SIMILARITY] = torch.nested.nested_tensor_from_jagged(self._measuring.result(), offsets)
        return columns

    def _meter(self, micro_batch: TensorDict, measure: str) -> SimilarityMeter:
        images, responses = self.decoder_tokens(micro_batch)
        held = self._shared.held if self._shared else None
        if held and held.meter:
            return held.meter.for_responses(responses)
        shard = self._ulysses_shard(len(micro_batch["input_ids"].values())) if self.use_ulysses_sp else None
        meter = SimilarityMeter(images, responses, len(micro_batch), measure, shard)
        if held:
            meter.keep_images()
            held.meter = meter
        return meter

    def _ulysses_shard(self, n_tokens: int) -> Shard:
        """veRL pads the packed sequence on the right and gives each rank an equal slice."""
        group = self.ulysses_parallel_group
        size = -(-(n_tokens + self._get_packed_pad_size(n_tokens)) // group.size())
        return rank_shard(group, size)


if get_device_name() == "cpu":
    from verl_pepo.cpu.engine import CpuEngine

    @EngineRegistry.register(model_type=MODEL_TYPE, backend=["fsdp", "fsdp2"], device="cpu")
    class CpuPepoEngine(PepoEngine, CpuEngine):
        pass
