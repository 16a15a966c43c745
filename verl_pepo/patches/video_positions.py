"""veRL and vLLM both lose the frame rate on the way to Qwen2.5-VL's time positions, each in its own way.

veRL takes every video for 2 frames a second. Transformers then rounds the step down, and resumes the text within the
video's span of time, also for Qwen2-VL. vLLM drops a video's metadata, and takes it for 24 frames a second.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

# A position is a product that is rounded down. This keeps a whole number from being stored just below itself.
NUDGE = 1 + 1e-6


def apply_to_verl(verl_module: Any, positions: Callable[[Any, Tensor, Tensor, Mapping[str, Any]], Tensor]) -> None:
    """`positions` takes the processor, [1, S] ids and mask, and the processor's outputs, and gives [3, 1, S].

    It goes on the processor that veRL loads. Ray has copied the agent worker's methods before we could replace one.
    """
    original = verl_module.hf_processor

    def hf_processor(*args: Any, **kwargs: Any) -> Any:
        if hasattr(processor := original(*args, **kwargs), "get_rope_index"):
            processor.get_rope_index = partial(_rope_index, processor.get_rope_index, partial(positions, processor))
            processor.get_rope_index_kwargs = _with_video
        return processor

    verl_module.hf_processor = hf_processor


def _with_video(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {} if inputs.get("video_grid_thw") is None else {"video_inputs": inputs}


def _rope_index(original: Callable, positions: Callable, *args: Any, video_inputs: Any = None, **kwargs: Any) -> Any:
    if video_inputs is None:
        return original(*args, **kwargs)
    return positions(kwargs["input_ids"], kwargs["attention_mask"], video_inputs), None


def apply_to_vllm(qwen2_5_vl: Any) -> None:
    """The metadata stays with the frames, so vLLM's caches also tell two rates apart."""
    info, processing = qwen2_5_vl.Qwen2_5_VLProcessingInfo, qwen2_5_vl.Qwen2_5_VLMultiModalProcessor
    make_parser, call = info.get_data_parser, processing._call_hf_processor

    def get_data_parser(self: Any) -> Any:
        parser = make_parser(self)
        split = parser._get_video_with_metadata
        parser.video_needs_metadata = True
        parser._get_video_with_metadata = lambda video: video if isinstance(video, tuple) else (split(video)[0], {})
        return parser

    def call_hf_processor(self: Any, prompt: str, mm_data: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if not mm_data.get("videos"):
            return call(self, prompt, mm_data, *args, **kwargs)
        frames, metadata = map(list, zip(*mm_data["videos"], strict=True))
        output = call(self, prompt, {**mm_data, "videos": frames}, *args, **kwargs)
        if all(metadata):  # the videos with which vLLM measures its memory have none
            rates = [video["fps"] * len(video["frames_indices"]) / video["total_num_frames"] for video in metadata]
            pair = self.info.get_hf_config().vision_config.temporal_patch_size
            output["second_per_grid_ts"] = torch.tensor([pair / rate * NUDGE for rate in rates])
        return output

    info.get_data_parser, processing._call_hf_processor = get_data_parser, call_hf_processor
