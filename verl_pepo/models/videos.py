"""A video as veRL, vLLM and the processors pass it around: its frames, and the metadata that times them."""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

# In the `info` of an image that is a frame: which of the prompt's videos, and which of its frames.
FRAME = "verl_pepo_frame"


class Video(NamedTuple):
    frames: Tensor  # [T, 3, H, W], from 0 to 255
    metadata: dict[str, Any]  # of Transformers' `VideoMetadata`

    @property
    def times(self) -> list[float]:
        """The time of each frame, in seconds."""
        return [float(index) / self.metadata["fps"] for index in self.metadata["frames_indices"]]

    @property
    def is_blank(self) -> bool:
        """Whether it only stands for a shape."""
        return not any(self.frames.stride())

    def image(self, frame: int) -> Image.Image:
        return Image.fromarray(self.frames[frame].float().round().clamp(0, 255).byte().permute(1, 2, 0).numpy())

    def filled_to(self, multiple: int) -> "Video":
        """Returns the video with its last frame repeated, and its rate as it was."""
        count, indices = len(self.frames), list(self.metadata["frames_indices"])
        if not (extra := -count % multiple):
            return self
        total = self.metadata["total_num_frames"] * (count + extra) / count
        metadata = self.metadata | {"frames_indices": indices + indices[-1:] * extra, "total_num_frames": total}
        return Video(torch.cat([self.frames, *[self.frames[-1:]] * extra]), metadata)

    def enlarged_to(self, side: int) -> "Video":
        """Returns the video with frames of the same proportions whose shorter side has at least `side` pixels."""
        size = self.frames.shape[2:]
        return self if min(size) >= side else self._resized([extent * side // min(size) for extent in size])

    def widened_to(self, ratio: int) -> "Video":
        """Returns the video with frames whose longer side is at most `ratio` times the shorter."""
        size = self.frames.shape[2:]
        shortest = math.ceil(max(size) / ratio)
        return self if min(size) >= shortest else self._resized([max(extent, shortest) for extent in size])

    def _resized(self, size: list[int]) -> "Video":
        frames = F.interpolate(self.frames.float(), size, mode="bicubic").round().clamp(0, 255)
        return self._replace(frames=frames.to(self.frames.dtype))


def load_video(part: dict[str, Any], patch_size: int, blank: bool = False) -> Video:
    """The frames that `prepare` stored, or else those that qwen_vl_utils samples for veRL.

    `blank` asks only for the shape and the times, which stored frames give without being decoded.
    """
    if part.get("frames") is None:
        from qwen_vl_utils import fetch_video

        try:
            return Video(*fetch_video(part, patch_size, return_video_metadata=True))
        except (AttributeError, RuntimeError) as error:  # it ends with torchvision's reader, which no longer exists
            raise ValueError("veRL cannot decode its video. It needs a sound file, and torchcodec or decord") from error
    stored, count, fps = part["frames"], len(part["frames"]), part["fps"]
    if blank:
        width, height = Image.open(BytesIO(stored[0])).size
        frames = torch.zeros((), dtype=torch.uint8).expand(count, 3, height, width)
    else:
        pixels = [np.asarray(Image.open(BytesIO(frame)).convert("RGB")) for frame in stored]
        frames = torch.from_numpy(np.stack(pixels)).permute(0, 3, 1, 2).contiguous()
    times = {"fps": fps, "frames_indices": list(range(count)), "total_num_frames": count, "duration": count / fps}
    return Video(frames, times)


def processor_arguments(videos: Any) -> dict[str, Any]:
    """Returns the videos' arguments for a processor's call. The frames are already sampled."""
    if not videos:
        return {}
    frames, metadata = map(list, zip(*videos, strict=True))
    return {"videos": frames, "video_metadata": metadata, "do_sample_frames": False}


def video_output_shape(processor: Any, video: Video, options: Mapping[str, Any]) -> torch.Size:
    """Returns the shape of the processor's `pixel_values_videos`. It runs once for each shape of video."""
    return _output_shape(processor, video.frames.shape, json.dumps(dict(options)))


@lru_cache(4096)
def _output_shape(processor: Any, shape: torch.Size, options: str) -> torch.Size:
    count = shape[0]
    blank = (
        torch.zeros(shape, dtype=torch.uint8),
        {"fps": 1, "frames_indices": [*range(count)], "total_num_frames": count},
    )
    output = processor(text=[processor.video_token], **processor_arguments([blank]), **json.loads(options))
    return output["pixel_values_videos"].shape
