"""veRL's replay buffer waits for the rollout with no callback, so the driver can neither report progress nor stop."""

from collections.abc import Callable
from typing import Any

from verl_pepo.patches import recorded


@recorded
def apply(buffer: Any, on_poll: Callable[[bool], None]) -> None:
    """`on_poll` is told whether a response has arrived since the last poll."""
    poll, known = buffer._sync_metadata_from_transfer_queue, 0

    def poll_and_report() -> None:
        nonlocal known
        poll()
        before, known = known, sum(map(len, buffer.partitions.values()))
        on_poll(known != before)

    buffer._sync_metadata_from_transfer_queue = poll_and_report
