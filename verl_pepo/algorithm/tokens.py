"""Where a batch's image tokens or response tokens lie among its hidden states."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

# A block's tokens meet every one of its rows, so the rows are capped to keep the cost linear in the batch.
_ROWS_PER_BLOCK = 32


@dataclass(frozen=True)
class Shard:
    """Under sequence parallelism: this rank holds positions start to stop, and `total` sums over the ranks."""

    start: int
    stop: int
    total: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Block:
    """K successive tokens of a set, which belong to R successive rows."""

    tokens: slice  # of the set
    rows: slice  # of the batch
    positions: slice | Tensor  # a slice where the tokens are adjacent, which saves a copy
    counter: Tensor  # [K] 0 to K - 1
    row_of_token: Tensor  # [K] 0 to R - 1
    row_starts: Tensor  # [R] each row's first token

    def read(self, states: Tensor) -> Tensor:
        """[K, D] in float32."""
        where = self.positions
        return (states[where] if isinstance(where, slice) else states.index_select(0, where)).float()


@dataclass(frozen=True)
class TokenSet:
    """Some tokens of a batch whose hidden states are flattened to [M, D], in row order."""

    positions: Tensor  # [K] index into M
    rows: Tensor  # [K] the sequence that each token belongs to
    lengths: tuple[int, ...] | None = None  # of successive responses, where a row may hold several

    @classmethod
    def from_mask(cls, mask: Tensor) -> "TokenSet":
        rows, columns = mask.nonzero(as_tuple=True)
        return cls(rows * mask.shape[1] + columns, rows)

    def bounds(self, n_rows: int) -> Tensor:
        """[n_rows + 1]: the tokens of row b are those from bounds[b] to bounds[b + 1]."""
        return torch.searchsorted(self.rows.contiguous(), torch.arange(n_rows + 1, device=self.rows.device))

    def held_by(self, shard: Shard | None) -> tuple["TokenSet", Tensor]:
        """The tokens within a shard, and their indices in the whole set."""
        if shard is None:
            return self, torch.arange(len(self.rows), device=self.rows.device)
        (slots,) = ((self.positions >= shard.start) & (self.positions < shard.stop)).nonzero(as_tuple=True)
        return TokenSet(self.positions[slots] - shard.start, self.rows[slots]), slots

    def read(self, states: Tensor, shard: Shard | None) -> Tensor:
        """[K, D]: the states of all these tokens, from the [..., D] that this rank holds."""
        states = states.flatten(0, -2)
        if shard is None:
            return states[self.positions]
        held, slots = self.held_by(shard)
        whole = states.new_zeros(len(self.rows), states.shape[1])
        return shard.total(whole.index_copy_(0, slots, states[held.positions]))

    def by_response(self) -> list[slice]:
        """The tokens of each response that has any."""
        lengths = self.lengths or self.rows.unique_consecutive(return_counts=True)[1].tolist()
        bounds = pairwise([0, *accumulate(lengths)])
        return [slice(start, stop) for start, stop in bounds if start < stop <= len(self.rows)]

    def blocks(self, size: int) -> list[Block]:
        """The whole set, in blocks of at most `size` tokens."""
        positions, rows = self.positions.tolist(), self.rows.tolist()
        counter = torch.arange(max(size, _ROWS_PER_BLOCK), device=self.rows.device)
        blocks, start = [], 0
        while start < len(rows):
            stop = min(start + size, bisect_left(rows, rows[start] + _ROWS_PER_BLOCK))
            tokens, first, last = slice(start, stop), rows[start], rows[stop - 1]
            span = range(positions[start], positions[start] + stop - start)
            where = slice(span.start, span.stop) if positions[tokens] == list(span) else self.positions[tokens]
            row_of_token = self.rows[tokens] - first
            row_starts = torch.searchsorted(row_of_token, counter[: last - first + 1])
            blocks.append(Block(tokens, slice(first, last + 1), where, counter[: len(span)], row_of_token, row_starts))
            start = stop
        return blocks


def in_stages(images: TokenSet, responses: TokenSet) -> tuple[TokenSet, TokenSet, int]:
    """Both sets with each row cut into stages, and the most stages that a row has.

    A stage is some image tokens and the response tokens that follow them, so an image that a tool returns starts a
    new one. Stage k of row b is numbered b * most + k. Within a row, the positions must ascend.
    """
    if not len(images.rows) or not len(responses.rows):
        return images, responses, 1
    width = torch.maximum(images.positions.max(), responses.positions.max()) + 1
    image_keys, keys = (tokens.rows * width + tokens.positions for tokens in (images, responses))
    text = keys[~torch.isin(keys, image_keys)]
    text_before = torch.searchsorted(text, image_keys) - torch.searchsorted(text, images.rows * width)
    first = torch.searchsorted(images.rows.contiguous(), images.rows.contiguous())  # of each token's row
    starts = text_before > text_before.roll(1).where(first != torch.arange(len(first), device=first.device), 0)
    started = starts.cumsum(0)
    image_stages = started - (started - starts.long())[first]
    latest = torch.searchsorted(image_keys, keys, right=True) - 1
    stages = image_stages[latest].where((latest >= 0) & (images.rows[latest] == responses.rows), 0)
    most = int(image_stages.max()) + 1
    return (
        TokenSet(images.positions, images.rows * most + image_stages),
        TokenSet(responses.positions, responses.rows * most + stages),
        most,
    )
