"""vLLM's LLaVA-OneVision crashes when videos of different lengths meet in one call of its tower.

vLLM batches only inputs that agree in their shared fields, so we make the number of frames one of those.
"""

from typing import Any

import torch


def apply(llava_onevision: Any) -> None:
    processing = llava_onevision.LlavaOnevisionMultiModalProcessor
    call, fields = processing._call_hf_processor, processing._get_mm_fields_config

    def call_hf_processor(*args: Any, **kwargs: Any) -> Any:
        output = call(*args, **kwargs)
        if "pixel_values_videos" in output:  # the videos of one prompt have one length
            output["video_frames"] = torch.tensor(len(output["pixel_values_videos"][0]))
        return output

    def get_mm_fields_config(self: Any, hf_inputs: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        count = len(hf_inputs.get("pixel_values_videos", ()))
        shared = llava_onevision.MultiModalFieldConfig.shared("video", count, keep_on_cpu=True)
        return {**fields(self, hf_inputs, *args, **kwargs), "video_frames": shared}

    processing._call_hf_processor, processing._get_mm_fields_config = call_hf_processor, get_mm_fields_config
