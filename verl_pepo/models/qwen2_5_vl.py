"""Qwen2.5-VL. A video's time positions count seconds, not frames."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from wrapt import when_imported

from verl_pepo.models.qwen2_vl import Qwen2VL
from verl_pepo.patches.video_positions import NUDGE


class Qwen25VL(Qwen2VL):
    name = "Qwen2.5-VL"
    model_types = ("qwen2_5_vl",)
    box_coordinates = "resized"
    on_megatron = True

    def time_steps(self, hf_config: Any, inputs: Mapping[str, Any]) -> Tensor:
        return inputs["second_per_grid_ts"].float() * (hf_config.vision_config.tokens_per_second * NUDGE)


@when_imported("transformers.models.qwen2_5_vl.modeling_qwen2_5_vl")
def _remember_attention(module: Any) -> None:
    Qwen25VL.attention_forward = staticmethod(module.Qwen2_5_VLAttention.forward)
