"""Visual similarity on a model that is split over ranks.

Tensor parallelism leaves whole hidden states on every rank. Sequence parallelism gives each rank a slice of the
positions, which the meter sums over. Pipeline parallelism gives each stage some of the layers: a stage keeps its share
of the mean over layers, and the shares are summed after the schedule, since the stages are never at one micro-batch.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from megatron.core import parallel_state
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id, get_device_name

from verl_pepo.signals.base import Signal
from verl_pepo.workers.megatron.layout import TokenLayout, lay_out
from verl_pepo.workers.signals import LayerTaps, Stopwatch, rank_shard

# A column that numbers the batch's rows, because a dynamic batch size deals them out of order.
ROW = "pepo_row"


class SimilarityPass:
    """This rank's part in one no-grad pass over a batch."""

    def __init__(
        self, decoder: Any, batch: TensorDict, signal: Signal, visual_ids: Sequence[int], packed: bool
    ) -> None:
        self._signal, self._visual_ids, self._packed = signal, visual_ids, packed
        self._sequence_parallel = decoder.config.sequence_parallel
        self._all_layers = signal.layers(decoder.config.num_layers)
        self._taps, self._layers = _taps_of_stage(decoder, self._all_layers)
        self._stopwatch = Stopwatch(get_device_name())
        self._offsets = batch["responses"].offsets().to(get_device_id())
        self._similarity = torch.zeros(int(self._offsets[-1]), dtype=torch.float32, device=get_device_id())

    @contextmanager
    def measuring(self, micro_batch: TensorDict) -> Iterator[None]:
        """Within this block the stage runs `micro_batch`, once."""
        if not self._layers:
            yield
            return
        tensor_group = parallel_state.get_tensor_model_parallel_group()
        with self._stopwatch.running():
            offsets = micro_batch["responses"].offsets()
            min_width = tu.get_non_tensor_data(micro_batch, "forced_max_seqlen", default=0)
            layout = lay_out(
                micro_batch["input_ids"],
                offsets.diff(),
                self._visual_ids,
                tensor_group.size(),
                self._packed,
                min_width,
            )
            split_over = tensor_group if self._sequence_parallel else None
            meter = _CheckedMeter(layout, len(micro_batch), self._signal, split_over)
        with self._taps.feeding(meter.add_layer, self._layers, self._stopwatch):
            yield
        with self._stopwatch.running():
            share = meter.result() * (len(self._layers) / len(self._all_layers))
            shifts = self._offsets[micro_batch[ROW]] - offsets[:-1]
            self._similarity[torch.arange(len(share), device=share.device) + shifts[layout.responses.rows]] = share

    def finish(self) -> tuple[Tensor, Tensor]:
        """Returns the signal and its time for each row, in the batch's order. Every stage must call this."""
        stages = parallel_state.get_pipeline_model_parallel_group()
        seconds = self._similarity.new_full((len(self._offsets) - 1,), self._stopwatch.seconds())
        dist.all_reduce(self._similarity, group=stages)
        dist.all_reduce(seconds, dist.ReduceOp.MAX, group=stages)
        each_row = torch.arange(len(self._offsets), device=seconds.device)
        return (
            torch.nested.nested_tensor_from_jagged(self._similarity, self._offsets),
            torch.nested.nested_tensor_from_jagged(seconds, each_row),
        )


class _CheckedMeter:
    """Megatron-Bridge arranges the tokens, not veRL. States of another shape would give wrong values silently."""

    def __init__(self, layout: TokenLayout, n_rows: int, signal: Signal, split_over: dist.ProcessGroup | None) -> None:
        length, width = layout.shape
        shard = None
        if split_over is not None:
            length //= split_over.size()
            shard = rank_shard(split_over, length * width)
        self._shape = [length, width]
        self._meter = signal.meter(layout.images, layout.responses, n_rows, shard)
        self.result = self._meter.result

    def add_layer(self, states: Tensor) -> None:
        if list(states.shape[:-1]) != self._shape:
            raise RuntimeError(
                f"Megatron's hidden states are {list(states.shape[:-1])} positions by rows, where PEPO expects "
                f"{self._shape}, so it cannot find the tokens. Use megatron-bridge 0.5, or hardware=gpu."
            )
        self._meter.add_layer(states)


def _taps_of_stage(decoder: Any, wanted: range) -> tuple[LayerTaps, range]:
    """The taps, numbered as in the whole model, and those of `wanted` that this stage computes."""
    held = {layer.layer_number: layer for layer in decoder.layers}  # Megatron counts from 1, across the stages
    layers = [held.get(number) for number in range(1, decoder.config.num_layers + 1)]
    first = 0 if decoder.pre_process else min(held)
    computed = range(max(wanted.start, first), min(wanted.stop, max(held) + 1))
    return LayerTaps(SimpleNamespace(layers=layers, norm=decoder.final_layernorm)), computed
