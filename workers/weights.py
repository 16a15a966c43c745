"""Our FSDP engine's weights: what is frozen or shared, the optimizer, and what the rollout gets."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.optim import Optimizer
from verl.utils.device import get_device_name
from verl.utils.fsdp_utils import fsdp_version
from verl.workers.engine.fsdp.transformer_impl import FSDPEngineWithLMHead

from verl_pepo.cpu import frozen_weights, shared_weights
from verl_pepo.gpus import precision
from verl_pepo.models.family import Family
from verl_pepo.models.lora import tower_modules, tower_weights
from verl_pepo.patches import (
    frozen_vision_tower,
    fused_output_layer,
    nested_fsdp_units,
    unfinished_offload,
    unfused_adamw,
)
from verl_pepo.workers.lora import Weights, adapter_weights, merged_weights


class WeightsEngine(FSDPEngineWithLMHead):
    family: Family
    freeze_vision_tower = False
    rollout_dtype = torch.bfloat16
    has_own_rollout = False  # the Transformers rollout, which keeps a frozen tower. vLLM drops it as it sleeps
    optimizer_steps = 0  # those that have begun
    _has_sent_tower = False

    def _build_module(self) -> nn.Module:
        model = super()._build_module()
        self._tower, self._tower_modules = self.family.vision_tower(model), tower_modules(model)
        self._decoder, self.tower_weights = self.family.decoder(model), list(tower_weights(model))
        return model

    def _build_fsdp_module(self, module: nn.Module) -> nn.Module:
        if self.freeze_vision_tower:
            frozen_vision_tower.freeze(self._tower, self.engine_config)
        nested_fsdp_units.apply()
        if self.model_config.use_fused_kernels:
            fused_output_layer.apply()
        if self.engine_config.strategy == "fsdp2":
            unfinished_offload.apply(module)
            if self.engine_config.forward_only and self.is_alone_on_cpu:
                frozen_weights.store_in_16_bits(self._language_units(module))
        module = super()._build_fsdp_module(module)
        if self._shares_weights:
            shared_weights.share(module)
        return module

    def _language_units(self, model: Any) -> list[nn.Module]:
        """The parts of the language model that FSDP gathers on their own."""
        in_the_root = getattr(model.config, "tie_word_embeddings", False) or self.model_config.use_fused_kernels
        ends = [] if in_the_root else [model.get_input_embeddings(), model.get_output_embeddings()]
        return [*self._decoder.layers, *ends]

    @property
    def is_alone_on_cpu(self) -> bool:
        """Whether its weights are whole, and in the same memory as the other roles'."""
        return get_device_name() == "cpu" and dist.get_world_size() == 1 and self.engine_config.strategy == "fsdp2"

    @property
    def _shares_weights(self) -> bool:
        """Whether the rollout can compute with the very weights that the optimizer updates."""
        is_alike = precision(self.engine_config.model_dtype or "fp32") == self.rollout_dtype and not self._is_lora
        return self.has_own_rollout and self.is_alone_on_cpu and is_alike

    def _build_optimizer(self, module: nn.Module) -> Optimizer:
        return unfused_adamw.fuse(super()._build_optimizer(module))

    def optimizer_step(self) -> float:
        self.optimizer_steps += 1
        return super().optimizer_step()

    def get_per_tensor_param(self, *args: Any, **kwargs: Any) -> tuple[Weights, dict | None]:
        """The weights for the rollout, and PEFT's config if they are an adapter."""
        weights, peft_config = self._lora_weights() if self._is_lora else self._full_weights(*args, **kwargs)
        hf_config = self.model_config.hf_config
        if peft_config:
            return weights, peft_config
        return ((self.family.published_name(hf_config, name), value) for name, value in weights), None

    def _full_weights(self, *args: Any, **kwargs: Any) -> tuple[Weights, None]:
        """A frozen tower is gathered and sent only once, if the rollout keeps it."""
        is_known, self._has_sent_tower = self._has_sent_tower, self.freeze_vision_tower and self.has_own_rollout

        def select(module: nn.Module, state: dict[str, Tensor], *_: Any) -> None:
            for name in self.tower_weights if is_known else ():
                del state[name]
            if self._shares_weights:  # veRL would gather each into a copy
                state |= {name: value.to_local() for name, value in state.items() if isinstance(value, DTensor)}

        with self.module.register_state_dict_post_hook(select):
            return super().get_per_tensor_param(*args, **kwargs)

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        super().load_checkpoint(*args, **kwargs)
        self._has_sent_tower = False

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
