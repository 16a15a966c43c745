"""veRL's FSDP engine, emitting a pass's signals beside the log-probs. `savings/engine.py` optimises it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from tensordict import TensorDict
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel
from torch.utils.hooks import RemovableHandle
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id, get_device_name
from verl.workers.engine.base import EngineRegistry

from verl_pepo.algorithm.tokens import Shard, TokenSet
from verl_pepo.config.plan import SIMILARITY
from verl_pepo.models import family_of
from verl_pepo.models.family import Detour
from verl_pepo.signals.base import Meter, Signal
from verl_pepo.workers.images import RowImages, images_of
from verl_pepo.workers.predictions import CLEAN_STATES, reduce_predictions
from verl_pepo.workers.signals import SECONDS, LayerTaps, Stopwatch, locate_tokens, pass_of, rank_shard, state_signals
from verl_pepo.workers.weights import WeightsEngine

# The key of these engines in veRL's registry. Its "language_model" stays veRL's own.
MODEL_TYPE = "pepo_language_model"
_by_row = torch.nested.nested_tensor_from_jagged


def allow_no_tokens(micro_batch: TensorDict) -> None:
    """A mini-batch that is masked throughout has a loss of 0. veRL's average would make it 0 / 0."""
    if not tu.get_non_tensor_data(micro_batch, "batch_num_tokens", default=1):
        tu.assign_non_tensor(micro_batch, batch_num_tokens=1)


def padded_width(micro_batch: TensorDict) -> int | None:
    """Returns the width to which veRL pads the rows, or None if it packs them."""
    packed = tu.get_non_tensor_data(micro_batch, "use_remove_padding", default=True)
    return None if packed else int(micro_batch["input_ids"].offsets().diff().max())


def register(engine: type, model_type: str) -> None:
    """Puts an FSDP engine into veRL's registry, for GPUs and, where that is the platform, for the CPU."""
    EngineRegistry.register(model_type=model_type, backend=["fsdp", "fsdp2"], device="cuda")(engine)
    if get_device_name() == "cpu":
        from verl_pepo.cpu.engine import CpuEngine

        on_cpu = type(f"Cpu{engine.__name__}", (engine, CpuEngine), {})
        EngineRegistry.register(model_type=model_type, backend=["fsdp", "fsdp2"], device="cpu")(on_cpu)


class PepoEngine(WeightsEngine):
    _detour: Detour | None = None  # what stands between the model and its vision tower
    # These belong to the micro-batch that is running.
    _images: Sequence[RowImages] = ()
    _meters: Mapping[str, Meter] = {}
    _predicted: Mapping[str, Tensor] = {}  # the columns from the output layer's input

    def __init__(self, model_config: Any, **configs: Any) -> None:
        model_config.model_type = "language_model"
        self.family = family_of(model_config.hf_config)
        # veRL's own copy of this setting would be saved with each checkpoint, which would then need flash-attn.
        vars(model_config.hf_config).pop("attn_implementation", None)
        super().__init__(model_config, **configs)

    def _build_module(self) -> nn.Module:
        model: Any = super()._build_module()
        self._visual_ids = self.family.visual_ids(self.model_config.hf_config)
        self.family.adapt(model, self.use_ulysses_sp, self._detour)
        self._taps, self._output_layer = LayerTaps(self._decoder), model.get_output_embeddings
        return model

    @contextmanager
    def entropy_without_gradient(self) -> Iterator[None]:
        """Within this block the entropy keeps no tensor of the logits' size for the backward pass."""
        entropy: Callable = self.compute_entropy_from_logits
        self.compute_entropy_from_logits: Callable = torch.no_grad()(entropy)
        try:
            yield
        finally:
            self.compute_entropy_from_logits = entropy

    def forward_backward_batch(self, data: TensorDict, loss_function: Callable, forward_only: bool = False) -> dict:
        self._stopwatch = Stopwatch(get_device_name())
        output = self._run_pass(data, loss_function, forward_only)
        output["model_output"] |= self.timing_of(output["model_output"])
        if self.engine_config.forward_only and not self.engine_config.reshard_after_forward:
            self._free_gathered_weights()
        return output

    def _run_pass(self, data: TensorDict, loss: Callable, forward_only: bool) -> dict:
        return super().forward_backward_batch(self._within_budget(data), loss, forward_only)

    def _within_budget(self, data: TensorDict) -> TensorDict:
        """veRL refuses a row that is longer than the token budget, and does not count padding against the budget."""
        if not tu.get_non_tensor_data(data, "use_dynamic_bsz", default=True):
            return data
        longest = data["input_ids"].offsets().diff().max().to(get_device_id())
        dist.all_reduce(longest, dist.ReduceOp.MAX, self.get_data_parallel_group())
        data, budget = data.exclude(), data["max_token_len_per_gpu"]
        if padded_width(data) is None:
            one_row = -(-int(longest) // self.ulysses_sequence_parallel_size)
            tu.assign_non_tensor(data, max_token_len_per_gpu=max(budget, one_row))
        else:
            size = max(size for size in range(1, max(budget // int(longest), 1) + 1) if len(data) % size == 0)
            tu.assign_non_tensor(data, use_dynamic_bsz=False, micro_batch_size_per_gpu=size)
        return data

    def _free_gathered_weights(self) -> None:
        """FSDP would keep them until a backward pass, which the reference never has."""
        for unit in self.module.modules():
            if isinstance(unit, FSDPModule):
                unit.reshard()
            elif isinstance(unit, FullyShardedDataParallel) and unit._handle:
                unit._handle.reshard(free_unsharded_flat_param=True)

    def timing_of(self, columns: dict[str, Any]) -> dict[str, Tensor]:
        """Returns the latest pass's time for VS in every row, since only per-row fields reach the driver."""
        if SIMILARITY not in columns:
            return {}
        seconds = torch.full((columns[SIMILARITY].shape[0],), self._stopwatch.seconds())
        return {SECONDS: _by_row(seconds, torch.arange(len(seconds) + 1))}

    # A micro-batch

    def forward_step(self, micro_batch: TensorDict, loss_function: Any, forward_only: bool) -> tuple[Tensor, dict]:
        micro_batch = micro_batch.to(get_device_id())
        return self._run_micro_batch(micro_batch, self._images_of(micro_batch), loss_function, forward_only)

    def _run_micro_batch(
        self, micro_batch: TensorDict, images: Sequence[RowImages], loss: Callable | None, forward_only: bool
    ) -> tuple[Tensor, dict]:
        allow_no_tokens(micro_batch)
        with ExitStack() as stack:
            stack.callback(self._forget_micro_batch)
            self._images = images
            if signals := state_signals(micro_batch):
                with self._stopwatch.running():
                    self._meters = self._new_meters(micro_batch, signals)
            for column, signal in signals.items():
                layers = signal.layers(len(self._decoder.layers))
                stack.enter_context(self._taps.feeding(self._meters[column].add_layer, layers, self._stopwatch))
            wanted = pass_of(micro_batch)
            if wanted.keeps_states or any(signal.reads_predictions for signal in wanted.signals.values()):
                stack.enter_context(self._before_output_layer(partial(self._read_predictions, micro_batch)))
            return super().forward_step(micro_batch, loss, forward_only)

    def _before_output_layer(self, take: Callable[[Tensor], None]) -> RemovableHandle:
        """Has `take` called with the output layer's input, at a time when FSDP has gathered that layer."""
        if self.model_config.use_fused_kernels:  # which never call the layer, and leave it in FSDP's root unit
            return self._decoder.register_forward_hook(lambda _, args, output: take(output.last_hidden_state))
        return self._output_layer().register_forward_pre_hook(lambda _, args: take(args[0]))

    def _read_predictions(self, micro_batch: TensorDict, states: Tensor) -> None:
        wanted, responses = pass_of(micro_batch), micro_batch["responses"]
        states = self._predicting(micro_batch, states.detach())
        if not self.is_mp_src_rank_with_outputs():
            return
        clean = micro_batch[CLEAN_STATES].values().view_as(states) if wanted.compares else None
        signals = {column: signal for column, signal in wanted.signals.items() if signal.reads_predictions}
        temperature = micro_batch["temperature"]
        found = reduce_predictions(signals, self._output_layer(), responses.values(), states, clean, temperature)
        self._predicted = {column: _by_row(values, responses.offsets()) for column, values in found.items()}
        if wanted.keeps_states:
            self._predicted[CLEAN_STATES] = _by_row(states.flatten(), responses.offsets() * states.shape[1])

    def _predicting(self, micro_batch: TensorDict, states: Tensor) -> Tensor:
        """[response tokens, D]: those of the output layer's inputs from which it predicts them."""
        _, responses = self._tokens(micro_batch, padded_width(micro_batch))
        return TokenSet(responses.positions - 1, responses.rows).read(states, self._shard(micro_batch))

    def _forget_micro_batch(self) -> None:
        self._images, self._meters, self._predicted = (), {}, {}

    def prepare_model_inputs(self, micro_batch: TensorDict) -> tuple[dict, dict]:
        inputs, output_args = super().prepare_model_inputs(micro_batch.exclude("multi_modal_inputs"))
        return inputs | self.family.join_images(self._tower_inputs()), output_args

    def _tower_inputs(self) -> list[dict[str, Tensor]]:
        return [row.images for row in self._images]

    def prepare_model_outputs(
        self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any
    ) -> dict:
        columns = self._scores(output, output_args, micro_batch, logits_processor_func)
        for column, meter in self._meters.items():
            # One value per response token, at the token's own position: unlike the log-probs, it needs no shift.
            with self._stopwatch.running():
                columns[column] = _by_row(meter.result(), micro_batch["responses"].offsets())
        return columns | dict(self._predicted)

    def _scores(self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any) -> dict:
        """Returns veRL's own outputs, such as the log-probs."""
        return super().prepare_model_outputs(output, output_args, micro_batch, logits_processor_func)

    def _new_meters(self, micro_batch: TensorDict, signals: Mapping[str, Signal]) -> Mapping[str, Meter]:
        images, responses = self._meter_tokens(micro_batch)
        shard = self._shard(micro_batch)
        return {column: signal.meter(images, responses, len(micro_batch), shard) for column, signal in signals.items()}

    def _meter_tokens(self, micro_batch: TensorDict) -> tuple[TokenSet, TokenSet]:
        images, responses = self._decoder_tokens(micro_batch)
        return images, replace(responses, lengths=tuple(micro_batch["responses"].offsets().diff().tolist()))

    def _decoder_tokens(self, micro_batch: TensorDict) -> tuple[TokenSet, TokenSet]:
        """Returns the micro-batch's image tokens and response tokens, among the decoder's flattened states."""
        images, responses = self._tokens(micro_batch, padded_width(micro_batch))
        for index, row in enumerate(self._images):
            if row.images and (slots := self.family.visual_slots(self.model_config.hf_config, row.images)) is not None:
                in_row = images.rows == index
                kept = (~in_row).masked_scatter(in_row, slots.to(in_row.device))
                images = TokenSet(images.positions[kept], images.rows[kept])
        return images, responses

    def _tokens(self, micro_batch: TensorDict, width: int | None) -> tuple[TokenSet, TokenSet]:
        lengths = micro_batch["responses"].offsets().diff()
        return locate_tokens(micro_batch["input_ids"], lengths, self._visual_ids, width)

    def _images_of(self, rows: TensorDict) -> list[RowImages]:
        return images_of(rows, self.family, self.model_config.hf_config)

    def _shard(self, micro_batch: TensorDict) -> Shard | None:
        """Under Ulysses, veRL pads the packed sequence on the right and gives each rank an equal slice."""
        if not self.use_ulysses_sp:
            return None
        group, n_tokens = self.ulysses_parallel_group, len(micro_batch["input_ids"].values())
        size = -(-(n_tokens + self._get_packed_pad_size(n_tokens)) // group.size())
        return rank_shard(group, size)


register(PepoEngine, MODEL_TYPE)
