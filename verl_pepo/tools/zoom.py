"""The built-in tool `zoom`."""

import math

from PIL import Image

from verl_pepo.tools import BadArguments, tool

_UNITS = 1000  # a box means the same, whatever size the processor has given the image
_ENLARGED = 448  # the longer side of a small crop, in pixels
_MAX_ASPECT_RATIO = 20


@tool
def zoom(images: list[Image.Image], box: list[float], image: int = 1) -> Image.Image:
    """Shows a part of an image, enlarged.

    Args:
        box: [left, top, right, bottom], each from 0 to 1000 of the image's width or height.
        image: The image's number, from 1. The default is 1.
    """
    if not images:
        raise BadArguments("There is no image to zoom into.")
    if not 1 <= image <= len(images):
        raise BadArguments(f"image must be from 1 to {len(images)}.")
    if len(box) != 4 or not (0 <= box[0] < box[2] <= _UNITS and 0 <= box[1] < box[3] <= _UNITS):
        raise BadArguments(
            f"box must be [left, top, right, bottom] from 0 to {_UNITS}, with left < right, top < bottom."
        )
    if max(box) <= 1:
        raise BadArguments(f"box counts from 0 to {_UNITS}, not to 1.")
    whole = images[image - 1]
    left, top, right, bottom = (value * side / _UNITS for value, side in zip(box, whole.size * 2, strict=True))
    part = whole.crop((math.floor(left), math.floor(top), math.ceil(right), math.ceil(bottom)))
    if not 0 < max(part.size) <= _MAX_ASPECT_RATIO * min(part.size):
        raise BadArguments("The box is too narrow.")
    scale = max(1, min(_ENLARGED, max(whole.size)) / max(part.size))
    return part.resize(
        (max(1, round(part.width * scale)), max(1, round(part.height * scale))), Image.Resampling.BICUBIC
    )
