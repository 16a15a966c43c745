"""An order of a step's rows that keeps the responses to a prompt together, so that they can share it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from verl.utils.seqlen_balancing import get_seqlen_balanced_partitions

from verl_pepo.trainer.batch import group_of


def grouped_order(
    keys: Sequence[str], tags: Sequence[Mapping[str, Any]], ranks: int, mini_batch: int, group_size: int
) -> list[list[int]]:
    """Returns each rank's rows, given a batch that is already dealt to the ranks in equal parts.

    A row stays in its mini-batch, so each update has the same rows as before. A group is split only if that leaves the
    busiest rank fewer tokens, a prompt counting once on each rank that has it.
    """
    per_rank, per_update = len(keys) // ranks, min(mini_batch, len(keys)) // ranks
    largest = math.gcd(group_size, per_update)
    groups = [group_of(key) for key in keys]

    def tokens(rows: Sequence[int]) -> int:
        prompts = {groups[row]: tags[row]["prompt_len"] for row in rows}
        return sum(prompts.values()) + sum(tags[row]["response_len"] for row in rows)

    def in_pieces(rows: list[int], size: int) -> list[list[int]]:
        pieces = [rows[first : first + size] for first in range(0, len(rows), size)]
        parts = get_seqlen_balanced_partitions([tokens(piece) for piece in pieces], ranks, equal_size=True)
        return [[row for piece in part for row in pieces[piece]] for part in parts]

    dealt: list[list[int]] = [[] for _ in range(ranks)]
    for start in range(0, per_rank, per_update):
        rows = [rank * per_rank + start + row for rank in range(ranks) for row in range(per_update)]
        sizes = Counter(groups[row] for row in rows)
        # Whole groups first, so that a broken one shifts none of them across the pieces.
        rows.sort(key=lambda row: (bool(tags[row].get("is_padding")), -sizes[groups[row]], groups[row]))
        deals = (in_pieces(rows, size) for size in range(largest, 0, -1) if largest % size == 0)
        for held, chosen in zip(dealt, min(deals, key=lambda deal: max(map(tokens, deal))), strict=True):
            held += chosen
    return dealt


def spread_order(keys: Sequence[str], teaches: Sequence[bool], ranks: int) -> list[int]:
    """Returns an order in which each rank has equally many of the rows that teach, group by group."""
    rows = sorted(range(len(keys)), key=lambda row: (not teaches[row], group_of(keys[row])))
    each = -(-sum(teaches) // ranks)
    first, rest, others = rows[: each * ranks], rows[each * ranks :], len(keys) // ranks - each
    return [
        row
        for rank in range(ranks)
        for row in (*first[rank * each : (rank + 1) * each], *rest[rank * others : (rank + 1) * others])
    ]
