"""Shows the actor a step's rows in another view of their images.

A view's random numbers come from a hash of the seed, the step and the image, so they are the same on any rank and in
any order. The savings know an image by its pixels, so they never take a changed one for the clean one.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash
from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.models import family_of
from verl_pepo.models.prompts import image_parts, load_image, video_parts
from verl_pepo.signals.views import Draw, View

NO_VIDEOS = (
    "A video has no other view, as PAPO, VPPO and any other method that changes the images would need. Choose another "
    "method, or leave out the rows with a video."
)


class _Seeded(NamedTuple):
    part: dict  # of the prompt
    image: Image.Image  # at the size at which the view changes it
    seed: int


class Viewer:
    """Applies one view during one step. `seed` must differ from step to step."""

    def __init__(self, view: View, processor: Any, options: Mapping[str, Any], seed: str, number: int, total: int):
        self._view, self._processor, self._options = view, processor, options
        self._seed, self._number, self._total = seed, number, total
        self._pixel_values: dict[tuple[int, ...], Any] = {}

    def images(self, messages: list[dict], response: Sequence[int]) -> list[Image.Image]:
        """Returns a prompt's changed images, as the processor takes them."""
        return [self._changed(each) for each in self._seeded(messages, response)]

    def inputs(self, clean: Mapping[str, Any], messages: list[dict], response: Sequence[int]) -> dict[str, Any]:
        """Returns a row's `multi_modal_inputs`, with changed pixels in place of the `clean` ones."""
        seeded = self._seeded(messages, response)
        if clean.get("pixel_values") is None:
            return dict(clean)
        key = tuple(each.seed for each in seeded)
        if key not in self._pixel_values:
            text = family_of(self._processor.config).picture_mark(self._processor) * len(seeded) + "."
            images = [self._changed(each) for each in seeded]
            output = self._processor(text=[text], images=images or None, return_tensors="pt", **self._options)
            self._pixel_values[key] = output.get("pixel_values")
        pixels = self._pixel_values[key]
        if pixels is None or pixels.shape != clean["pixel_values"].shape:
            raise UserError(
                "A response has other images than its prompt, as from a tool or a dataset class of your own, and "
                "those have no other view. Choose a method that does not change the images."
            )
        return dict(clean) | {"pixel_values": pixels}

    def _seeded(self, messages: list[dict], response: Sequence[int]) -> list[_Seeded]:
        if video_parts(messages):
            raise UserError(NO_VIDEOS)
        seeded = []
        for place, part in enumerate(image_parts(messages)):
            image = load_image(part, self._processor) if self._view.after_resizing else _as_stored(part)
            about = self._seed, place, image.size, list(response) if self._view.per_response else []
            seeded.append(_Seeded(part, image, xxhash.xxh3_128_intdigest(repr(about).encode() + image.tobytes())))
        return seeded

    def _changed(self, seeded: _Seeded) -> Image.Image:
        image = self._view.image(seeded.image, Draw(np.random.default_rng(seeded.seed), self._number, self._total))
        return image if self._view.after_resizing else load_image(seeded.part | {"image": image}, self._processor)


def _as_stored(part: dict) -> Image.Image:
    from qwen_vl_utils.vision_process import to_rgb
    from transformers.image_utils import load_image

    source = part["image"] if "image" in part else part["image_url"]
    if isinstance(source, str):
        path = source.removeprefix("file://")
        source = Image.open(path) if os.path.isfile(path) else load_image(source)
    return to_rgb(source)
