"""Qwen2.5-VL."""

from verl_pepo.workers.families.family import Family


class Qwen25VL(Family):
    name = "Qwen2.5-VL"

    def apply_patches(self) -> None:
        from verl_pepo.patches import text_only_batches

        text_only_batches.apply()
