"""Qwen2.5-VL."""

from typing import Any

from wrapt import when_imported

from verl_pepo.workers.families.family import Family


class Qwen25VL(Family):
    name = "Qwen2.5-VL"
    box_coordinates = "resized"

    def adapt(self, model: Any, sequence_parallel: bool) -> None:
        from verl_pepo.patches import text_only_batches

        text_only_batches.apply()


@when_imported("transformers.models.qwen2_5_vl.modeling_qwen2_5_vl")
def _remember_attention(module: Any) -> None:
    Qwen25VL.attention_forward = staticmethod(module.Qwen2_5_VLAttention.forward)
