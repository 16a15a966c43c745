"""Videos as they are stored in a row: a few upright frames of one size, at even times, and their rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO

from PIL import Image

from verl_pepo.data_preprocess.images import ImageSource, embed
from verl_pepo.errors import UserError


@dataclass(frozen=True)
class Clip:
    frames: Sequence[bytes]  # encoded images
    fps: float  # frame i shows the time i / fps
    width: int
    height: int
    notes: Sequence[str] = ()
    file_seconds: float = math.inf  # the length of the file that it was sampled from


@dataclass(frozen=True)
class FrameSampling:
    """By default a video takes about 3,100 tokens of Qwen2.5-VL, which has one for 28x28 pixels of two frames."""

    fps: float = 2.0
    max_frames: int = 32
    max_pixels: int = 448 * 336
    start: float = 0.0  # in seconds of a file
    end: float = math.inf
    in_frames: bool = False  # whether those two are the numbers of the first and the last frame, from 0

    def size(self, width: float, height: float) -> tuple[int, int]:
        """A frame is never enlarged."""
        scale = min(1, math.sqrt(self.max_pixels / (width * height)))
        return max(1, int(width * scale + 1e-6)), max(1, int(height * scale + 1e-6))


def clip_of(frames: Sequence[ImageSource], sampling: FrameSampling) -> Clip:
    """Makes a clip of frames that follow one another at `sampling.fps`.

    Only too many are thinned, and too large ones scaled.
    """
    if not frames:
        raise UserError("the video has no frames. Fill them in.")
    count = min(len(frames), sampling.max_frames)
    notes = []
    if count < len(frames):
        notes = [f"a list of frames is thinned evenly to {count}; --video-max-frames changes that"]
    stored: list[bytes] = []
    for index in (number * len(frames) // count for number in range(count)):
        image = embed(frames[index])
        if not stored:
            first = image.width, image.height
        if (image.width, image.height) != first:
            raise UserError(
                f"frame {index + 1} of the video is {image.width}x{image.height} pixels, and the first is "
                f"{first[0]}x{first[1]}. Give all frames one size."
            )
        if (size := sampling.size(*first)) == first:
            stored.append(image.data)
        else:
            stored.append(encode_frame(Image.open(BytesIO(image.data)).resize(size, Image.Resampling.BICUBIC)))
    return Clip(stored, sampling.fps * count / len(frames), *size, notes)


def encode_frame(frame: Image.Image) -> bytes:
    buffer = BytesIO()
    frame.save(buffer, "JPEG", quality=92, subsampling="4:4:4")
    return buffer.getvalue()
