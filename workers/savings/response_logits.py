"""Logits only where a response token is predicted. veRL computes them at every position, and reads only these.

Covers every family, padded or packed, with or without fused kernels. Not Ulysses, where a rank holds a slice of the
positions, nor distillation, which reads the logits by position.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from tensordict import NonTensorData, TensorDict
from torch import Tensor, nn
from verl.utils import tensordict_utils as tu

from verl_pepo.algorithm.tokens import TokenSet


@contextmanager
def output_from(decoder: nn.Module, positions: Tensor, first: Callable[[Tensor], Tensor] | None) -> Iterator[None]:
    """Within this block the output layer gets one sequence: the decoder's flattened states at `positions`.

    Given `first`, the positions count what that makes of the states.
    """

    def select(_: nn.Module, args: Any, output: Any) -> None:
        states = output.last_hidden_state.flatten(0, 1)
        output.last_hidden_state = (first(states) if first else states).index_select(0, positions).unsqueeze(0)

    with decoder.register_forward_hook(select):
        yield


class ResponseLogits:
    """Shows veRL's scoring a packed micro-batch of the responses alone, and puts its results back in the full rows."""

    def __init__(self, micro_batch: TensorDict, responses: TokenSet) -> None:
        """`responses` counts positions as if the rows were packed end to end."""
        self._input_ids, self._responses = micro_batch["input_ids"], responses
        self.labels = self._input_ids.values()[responses.positions]
        options = {name: value for name, value in micro_batch.items() if isinstance(value, NonTensorData)}
        self.micro_batch = TensorDict(options | {"input_ids": micro_batch["responses"]}, micro_batch.batch_size)
        tu.assign_non_tensor(self.micro_batch, use_remove_padding=True)

    def output_args(self, given: dict[str, Any]) -> dict[str, Any]:
        if "temperature_rmpad" in given:
            temperature = given["temperature_rmpad"][self._responses.positions]
        else:
            temperature = given["temperature"][self._responses.rows]
        return given | {"input_ids_rmpad_rolled": self.labels, "temperature_rmpad": temperature, "pad_size": 0}

    def in_full_rows(self, scores: Any) -> Tensor:
        """Each score at the position before its token, as veRL has it, and 0 elsewhere."""
        values = scores.values()
        full = values.new_zeros(len(self._input_ids.values())).index_copy(0, self._responses.positions - 1, values)
        return torch.nested.nested_tensor_from_jagged(full, self._input_ids.offsets())
