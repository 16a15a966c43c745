"""Signals from the hidden states of a forward pass: hooks reduce each layer as it is computed."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from tensordict import TensorDict
from torch import Tensor, nn
from verl.utils import tensordict_utils as tu

from verl_pepo.algorithm.tokens import Shard, TokenSet
from verl_pepo.methods.running import Pass
from verl_pepo.models.family import among
from verl_pepo.signals.base import Signal

# Names in veRL's batch: the driver's `StepPlan`, the `Pass` that the engine is to run, and the time that VS took.
PLAN, PASS, SECONDS = "pepo_plan", "pepo_pass", "visual_similarity_seconds"


def pass_of(data: TensorDict) -> Pass:
    """Returns what a batch's pass must measure. The reference's batch, and most updates', ask for nothing."""
    return tu.get_non_tensor_data(data, PASS, default=None) or Pass(None, {})


def state_signals(data: TensorDict) -> dict[str, Signal]:
    """Returns the signals that a batch's pass takes from the hidden states, by their columns."""
    return {column: signal for column, signal in pass_of(data).signals.items() if signal.reads_states}


def nested(rows: Iterable[Tensor]) -> Tensor:
    return torch.nested.as_nested_tensor(list(rows), layout=torch.jagged)


def locate_tokens(
    input_ids: Any, response_lengths: Tensor, visual_ids: Sequence[int], padded_width: int | None
) -> tuple[TokenSet, TokenSet]:
    """The image and video tokens and the responses' tokens, in the model's flattened hidden states.

    The tokens of an image that a tool returned are in both sets. The model itself cannot sample a placeholder.

    Args:
        input_ids: nested [B, length], each row a prompt followed by its response.
        padded_width: the width that the rows are right-padded to, or None when they are packed end to end.
    """
    ids, offsets = input_ids.values(), input_ids.offsets()
    lengths = offsets.diff()
    rows = torch.repeat_interleave(lengths, output_size=len(ids))
    positions = torch.arange(len(ids), device=ids.device)
    columns = positions - offsets[rows]
    if padded_width is not None:
        positions = rows * padded_width + columns
    in_response = columns >= (lengths - response_lengths)[rows]
    is_image = among(ids, visual_ids)
    return TokenSet(positions[is_image], rows[is_image]), TokenSet(positions[in_response], rows[in_response])


def rank_shard(group: dist.ProcessGroup, size: int) -> Shard:
    """This rank's slice, where each rank of `group` holds the next `size` positions."""

    def total(tensor: Tensor) -> Tensor:
        dist.all_reduce(tensor, group=group)
        return tensor

    return Shard(group.rank() * size, (group.rank() + 1) * size, total)


class Stopwatch:
    """Adds up spans of work on a device. On a GPU it waits for the device once, when it is read."""

    def __init__(self, device_type: str) -> None:
        self._on_gpu = device_type == "cuda"
        self._spans: list[tuple[Any, Any]] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        start = self._now()
        yield
        self._spans.append((start, self._now()))

    def seconds(self) -> float:
        if not self._on_gpu:
            return sum(stop - start for start, stop in self._spans)
        torch.cuda.synchronize()
        return sum(start.elapsed_time(stop) for start, stop in self._spans) / 1000

    def _now(self) -> Any:
        if not self._on_gpu:
            return time.perf_counter()
        event = torch.cuda.Event(enable_timing=True)
        event.record()
        return event


class LayerTaps:
    """The places in a decoder where Hugging Face's `hidden_states` appear. Build it before FSDP wraps the layers."""

    def __init__(self, decoder: Any) -> None:
        layers: list[nn.Module] = list(decoder.layers)
        # State 0 is the first layer's input. The last state is taken after the final norm.
        self._modules = [layers[0], *layers[:-1], decoder.norm]

    @contextmanager
    def feeding(self, add_layer: Callable[[Tensor], None], layers: range, stopwatch: Stopwatch) -> Iterator[None]:
        """Within this block, one forward pass hands `layers` to `add_layer`. Outside it the model has no hooks."""
        fed = 0

        def take(states: Tensor) -> None:
            nonlocal fed
            fed += 1
            with stopwatch.running():
                add_layer(states)

        with ExitStack() as hooks:
            for index in layers:
                hooks.callback(self._hook(index, take).remove)
            yield
        if fed != len(layers):
            raise RuntimeError(f"The forward pass fed {fed} layers to PEPO instead of {len(layers)}.")

    def _hook(self, index: int, take: Callable[[Tensor], None]) -> Any:
        module = self._modules[index]
        if index == 0:
            return module.register_forward_pre_hook(
                lambda _, args, kwargs: take(args[0] if args else kwargs["hidden_states"]), with_kwargs=True
            )
        return module.register_forward_hook(lambda _, args, out: take(out[0] if isinstance(out, tuple) else out))
