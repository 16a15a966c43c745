"""veRL's Megatron engine, emitting visual similarity beside the log-probs when the driver asks for it."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from tensordict import TensorDict
from verl.utils.device import get_device_id
from verl.utils.megatron_utils import unwrap_model
from verl.workers.engine.base import EngineRegistry
from verl.workers.engine.megatron import MegatronEngineWithLMHead

from verl_pepo.models import family_of
from verl_pepo.workers.engine import MODEL_TYPE, allow_no_tokens
from verl_pepo.workers.megatron.similarity import ROW, SimilarityPass
from verl_pepo.workers.megatron.weights import check_all_loaded, check_all_saved
from verl_pepo.workers.signals import SECONDS, state_signals


@EngineRegistry.register(model_type=MODEL_TYPE, backend="megatron")
class PepoMegatronEngine(MegatronEngineWithLMHead):
    freeze_vision_tower = False
    optimizer_steps = 0  # those that have begun

    def __init__(self, model_config: Any, **configs: Any) -> None:
        model_config.model_type = "language_model"
        self._visual_ids = family_of(model_config.hf_config).visual_ids(model_config.hf_config)
        self._passes: list[SimilarityPass] = []
        super().__init__(model_config, **configs)

    def initialize(self) -> None:
        super().initialize()
        if not self.engine_config.use_dist_checkpointing:
            check_all_loaded(self.bridge, self.module, self.model_config.local_path)
        for model in unwrap_model(self.module):
            if model.pre_process and self.engine_config.pipeline_model_parallel_size > 1:
                model.language_model.decoder.register_forward_pre_hook(_make_contiguous, with_kwargs=True)

    def _build_megatron_module(self) -> list[Any]:
        if not self.freeze_vision_tower:
            return super()._build_megatron_module()
        # The provider freezes the tower before Megatron allocates gradients for it.
        self.provider.freeze_vision_model = self.provider.freeze_vision_projection = True
        chunks = super()._build_megatron_module()
        for model in unwrap_model(chunks):
            for name, weight in model.named_parameters():
                if weight.requires_grad and not name.startswith("language_model."):
                    raise RuntimeError(f"freeze_vision_tower is set, but Megatron-Bridge left {name} trainable.")
        return chunks

    def optimizer_step(self) -> float:
        self.optimizer_steps += 1
        # In bfloat16 Megatron applies a gradient that is not finite. Skip the update, as the FSDP engine does.
        self.optimizer.prepare_grads()
        norm = float(self.optimizer.get_grad_norm())
        return super().optimizer_step() if math.isfinite(norm) else norm

    def save_checkpoint(self, local_path: str, *args: Any, **kwargs: Any) -> None:
        super().save_checkpoint(local_path, *args, **kwargs)
        if self.checkpoint_mananager.should_save_hf_model and torch.distributed.get_rank() == 0:
            check_all_saved(local_path, self.model_config.local_path)

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        # By default veRL starts the learning rate's schedule again. With this it restores the position, as under FSDP.
        # The scheduler has its own copy of the option, so the schedule's length still follows the config.
        self.checkpoint_mananager.use_checkpoint_opt_param_scheduler = True
        super().load_checkpoint(*args, **kwargs)

    def forward_backward_batch(self, data: TensorDict, loss_function: Callable, forward_only: bool = False) -> dict:
        signals = state_signals(data)
        if not signals or not forward_only:
            return super().forward_backward_batch(data, loss_function, forward_only)

        (model,) = unwrap_model(self.module)
        data = data.copy().set(ROW, torch.arange(len(data)))
        packed = self.engine_config.use_remove_padding
        decoder = model.language_model.decoder
        self._passes = [SimilarityPass(decoder, data, signal, self._visual_ids, packed) for signal in signals.values()]
        try:
            output = super().forward_backward_batch(data, loss_function, forward_only)
            results = [each.finish() for each in self._passes]
        finally:
            self._passes = []
        if output:  # the last stage
            for column, (values, seconds) in zip(signals, results, strict=True):
                output["model_output"] |= {column: values, SECONDS: seconds}
        return output

    def forward_step(self, batch_iter: Iterator[TensorDict], model: Any, **callbacks: Callable) -> tuple[Any, Callable]:
        micro_batch = next(batch_iter).to(get_device_id())
        allow_no_tokens(micro_batch)
        with ExitStack() as stack:
            for each in self._passes:
                stack.enter_context(each.measuring(micro_batch))
            return super().forward_step(iter([micro_batch]), model, **callbacks)


def _make_contiguous(decoder: Any, args: tuple, kwargs: dict[str, Any]) -> tuple[tuple, dict[str, Any]]:
    """Megatron-Bridge gives Qwen2.5-VL's decoder a transposed view, whose strides the first stage's output keeps.

    gloo refuses to send that. NCCL only warns, although the next stage receives it into a contiguous tensor.
    """
    return args, kwargs | {"hidden_states": kwargs["hidden_states"].contiguous()}
