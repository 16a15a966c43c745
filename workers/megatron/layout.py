"""Where a micro-batch's tokens are in the hidden states of Megatron's decoder, which are [positions, rows, D]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.workers.signals import locate_tokens


@dataclass(frozen=True)
class TokenLayout:
    shape: tuple[int, int]  # before sequence parallelism splits the first axis
    images: TokenSet
    responses: TokenSet


def lay_out(
    input_ids: Any, response_lengths: Tensor, visual_ids: Sequence[int], multiple: int, packed: bool, min_width: int = 0
) -> TokenLayout:
    """Rows are padded on the right: each to a `multiple` and then joined if `packed`, or else all to one width."""
    lengths = input_ids.offsets().diff()
    width = _round_up(max(int(lengths.max()), min_width), multiple)
    if packed:
        padded = _round_up(lengths, multiple)
        shape, starts, stride = (int(padded.sum()), 1), padded.cumsum(0) - padded, 1
    else:
        shape, starts, stride = (width, len(lengths)), lengths.new_tensor(range(len(lengths))), len(lengths)
    images, responses = (
        TokenSet(starts[tokens.rows] + tokens.positions % width * stride, tokens.rows)
        for tokens in locate_tokens(input_ids, response_lengths, visual_ids, padded_width=width)
    )
    return TokenLayout(shape, images, responses)


def _round_up(length: Any, multiple: int) -> Any:
    return length + -length % multiple
