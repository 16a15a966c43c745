"""A step's metrics under `tools/`, and a warning when tools are of no use to a run."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import transfer_queue as tq
from transfer_queue import KVBatchMeta

from verl_pepo.tools.conversation import FAULTS, LIMITS
from verl_pepo.trainer.batch import real_keys
from verl_pepo.workers.rollout.tools import COUNTS, TURNS

logger = logging.getLogger(__name__)

_ENOUGH_RESPONSES = 64
_REMEDIES = {
    "length_limit": "Raise data.max_response_length, or shrink images with data.mm_processor_kwargs.",
    "timed_out": "Raise tool_limits.seconds.",
}
_READ = "Read some responses with trainer.shaded_replies_freq=1."


class ToolUse:
    def __init__(self) -> None:
        self._responses = 0
        self._counts: Counter[str] = Counter()

    def metrics(self, batch: KVBatchMeta) -> dict[str, float]:
        data = tq.kv_batch_get(real_keys(batch), batch.partition_id, select_fields=["response_mask", "extra_fields"])
        return self.add_step(data.pop("extra_fields").tolist(), [mask.tolist() for mask in data["response_mask"]])

    def add_step(self, rows: Sequence[Mapping[str, Any]], masks: Sequence[Sequence[int]]) -> dict[str, float]:
        """Takes each response's extra fields and mask. The counts are means per response."""
        counts: Counter[str] = Counter()
        for row in rows:
            counts.update(row[COUNTS], turns=len(row[TURNS]), used_fraction=int(bool(row[COUNTS].get("calls"))))
        if self._responses < _ENOUGH_RESPONSES:
            self._responses += len(rows)
            self._counts += counts
            if self._responses >= _ENOUGH_RESPONSES:
                self._judge()
        names = "used_fraction", "calls", "turns", "images", *FAULTS, *LIMITS
        metrics = {f"tools/{name}": counts[name] / len(rows) for name in names}
        return metrics | {"tools/token_fraction": 1 - sum(map(sum, masks)) / sum(map(len, masks))}

    def _judge(self) -> None:
        calls, worst = self._counts["calls"], max((*FAULTS, *LIMITS), key=self._counts.__getitem__)
        if not calls:
            logger.warning(
                "None of the first %d responses called a tool, so RL cannot teach the model to. Ask for a call in the "
                "prompt, or start from a model that makes some.",
                self._responses,
            )
        elif 2 * self._counts[worst] > calls:
            finding = f"{self._counts[worst]} of the first {calls} tool calls ended in tools/{worst}."
            logger.warning("%s %s", finding, _REMEDIES.get(worst, _READ))
