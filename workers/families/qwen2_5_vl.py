"""Qwen2.5-VL."""

from typing import Any

from verl_pepo.workers.families.family import Family


class Qwen25VL(Family):
    name = "Qwen2.5-VL"
    box_coordinates = "resized"

    def adapt(self, model: Any, sequence_parallel: bool) -> None:
        from verl_pepo.patches import text_only_batches

        text_only_batches.apply()
