"""Cuts a pass into micro-batches, so that a prompt is computed once and no forward pass needs more memory.

Groups that fit take one micro-batch together. A larger group takes one for its prompt, whose keys and values are held,
and then as many as its responses need. FSDP's ranks must take the same kinds of micro-batch in the same order, so each
rank plans for all of them, and all cut their rows at the same places.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

# Each response reads its prompt's keys and values, which cost about a tenth of the prompt's activations.
_READS_PER_TOKEN = 4
# A micro-batch has a fixed cost, so prompts get one only if that saves this share of a full one's tokens.
_WORTH_A_MICRO_BATCH = 0.25
# Fewer logits than this save no memory worth a micro-batch.
MIN_LOGITS = 512


@dataclass(frozen=True)
class RowSize:
    group: int  # equal for a rank's rows with the same prompt and images
    prompt: int  # tokens
    response: int
    whole: bool = False  # the row's prompt and response must be in one micro-batch


@dataclass(frozen=True)
class TokenLimits:
    tokens: int  # through the decoder, with the prompts that are held
    logits: int | None = None  # positions through the output layer; None if it takes every position of each row
    hold: bool = True  # whether a micro-batch's prompts may serve later micro-batches


@dataclass(frozen=True)
class RowSpan:
    """Successive rows: one forward pass, or one for their prompts and then one for each of `micro_batches`."""

    rows: range
    micro_batches: tuple[range, ...] = ()


def sharing_order(rows: Sequence[RowSize]) -> list[int]:
    """Groups together, the largest first, so that the ranks' groups tend to end at the same rows."""
    groups: dict[int, list[int]] = {}
    for index, row in enumerate(rows):
        groups.setdefault(row.group, []).append(index)
    ranked = sorted(
        groups.values(), key=lambda members: (rows[members[0]].whole, -len(members), -rows[members[0]].prompt)
    )
    return [index for members in ranked for index in sorted(members, key=lambda index: rows[index].response)]


def plan(ranks: Sequence[Sequence[RowSize]], limits: TokenLimits) -> list[RowSpan]:
    """Plans a pass for ranks with equally many rows, each in `sharing_order`. A single row always fits."""
    planner, row_spans, start = _Planner(ranks, limits), [], 0
    while start < len(ranks[0]):
        row_spans.append(planner.span_from(start))
        start = row_spans[-1].rows.stop
    return row_spans


class _Rank:
    """Token counts for any range of one rank's rows."""

    def __init__(self, rows: Sequence[RowSize]) -> None:
        self.rows = rows
        self.starts_group = [not index or row.group != rows[index - 1].group for index, row in enumerate(rows)] + [True]
        self._firsts = [0, *accumulate(row.prompt * self.starts_group[index] for index, row in enumerate(rows))]
        self._responses = [0, *accumulate(row.response for row in rows)]
        self._unshared = [0, *accumulate(row.prompt + row.response for row in rows)]

    def prompts(self, rows: range) -> int:
        return self.rows[rows.start].prompt + self._firsts[rows.stop] - self._firsts[rows.start + 1]

    def responses(self, rows: range) -> int:
        return self._responses[rows.stop] - self._responses[rows.start]

    def unshared(self, rows: range) -> int:
        return self._unshared[rows.stop] - self._unshared[rows.start]


class _Planner:
    def __init__(self, ranks: Sequence[Sequence[RowSize]], limits: TokenLimits) -> None:
        self._ranks, self._limits, self._count = [_Rank(rows) for rows in ranks], limits, len(ranks[0])
        self._groups_ending = [
            sum(rank.starts_group[index] for rank in self._ranks) for index in range(self._count + 1)
        ]
        self._end_of_holding = min(sum(not row.whole for row in rows) for rows in ranks) * limits.hold

    def span_from(self, start: int) -> RowSpan:
        together = self._together(start, self._count)
        if self._groups_ending[together.stop] == len(self._ranks) or start >= self._end_of_holding:
            return RowSpan(together)
        held = self._held(start)
        if held.stop <= together.stop or not self._saves_enough(held):
            return RowSpan(together)
        micro_batches = [self._longest(start, held.stop, lambda rank, rows: self._fits(rank, rows, held))]
        while micro_batches[-1].stop < held.stop:
            micro_batches.append(
                self._longest(micro_batches[-1].stop, held.stop, lambda rank, rows: self._fits(rank, rows, held))
            )
        return RowSpan(held, tuple(micro_batches))

    def _together(self, start: int, end: int) -> range:
        """The rows for one micro-batch with their prompts, cut where that parts the fewest groups."""
        rows = self._longest(start, end, lambda rank, rows: self._fits(rank, rows, rows))
        return range(start, max(range(start + 1, rows.stop + 1), key=lambda index: (self._groups_ending[index], index)))

    def _held(self, start: int) -> range:
        """The fewest rows that part the fewest groups, if their prompts leave room for any of their responses."""

        def leaves_room(rank: _Rank, rows: range) -> bool:
            return rank.prompts(rows) + max(rank.rows[index].response for index in rows) <= self._limits.tokens

        rows = self._longest(start, self._end_of_holding, leaves_room)
        ending = max(self._groups_ending[start + 1 : rows.stop + 1])
        return range(start, self._groups_ending.index(ending, start + 1) if ending else rows.stop)

    def _saves_enough(self, held: range) -> bool:
        parts = [self._together(held.start, held.stop)]
        while parts[-1].stop < held.stop:
            parts.append(self._together(parts[-1].stop, held.stop))
        saved = max(sum(map(rank.prompts, parts)) - rank.prompts(held) for rank in self._ranks)
        return saved >= _WORTH_A_MICRO_BATCH * self._limits.tokens

    def _fits(self, rank: _Rank, rows: range, with_prompts_of: range) -> bool:
        tokens, logits = self._limits.tokens, self._limits.logits
        return (
            rank.prompts(with_prompts_of) + rank.responses(rows) <= tokens
            and rank.unshared(rows) <= tokens * (1 if logits is None else _READS_PER_TOKEN)
            and (logits is None or rank.responses(rows) <= logits)
        )

    def _longest(self, start: int, end: int, fits: Callable[[_Rank, range], bool]) -> range:
        stop = start + 1
        while stop < end and all(fits(rank, range(start, stop + 1)) for rank in self._ranks):
            stop += 1
        return range(start, stop)
