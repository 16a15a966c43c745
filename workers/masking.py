"""Images with random tiles blackened, for `MaskedLogProbs`.

A mask is drawn from a hash of the seed, the step and the image, so it is the same on any rank and in any order. The
savings know an image by its pixels, so they never take a masked one for the clean one.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.methods import MaskedLogProbs
from verl_pepo.models import family_of
from verl_pepo.models.prompts import image_parts, load_image, video_parts

MASKING = "pepo_masking"  # the request's name in veRL's batch
NO_VIDEOS = (
    "A video cannot be masked, as PAPO, VPPO and any other method with MaskedLogProbs would need. Choose another "
    "method, or leave out the rows with a video."
)


@dataclass(frozen=True)
class MaskingRequest:
    signal: MaskedLogProbs
    seed: str  # differs from step to step
    processor_kwargs: Any


class Masker:
    """For one step."""

    def __init__(self, request: MaskingRequest, processor: Any) -> None:
        self._request, self._processor = request, processor
        self._inputs: dict[tuple[int, ...], Mapping[str, Any]] = {}

    def images(self, messages: list[dict], response: Sequence[int]) -> list[Image.Image]:
        """A prompt's masked images, as the processor takes them."""
        return self._masked(self._drawn(messages, response))

    def inputs(self, clean: Mapping[str, Any], messages: list[dict], response: Sequence[int]) -> dict[str, Any]:
        """A row's `multi_modal_inputs`, with masked pixels in place of the `clean` ones."""
        drawn = self._drawn(messages, response)
        if clean.get("pixel_values") is None:
            return dict(clean)
        if (key := tuple(seed for _, _, seed in drawn)) not in self._inputs:
            text = family_of(self._processor.config).picture_mark(self._processor) * len(drawn) + "."
            images, options = self._masked(drawn) or None, self._request.processor_kwargs
            self._inputs[key] = self._processor(text=[text], images=images, return_tensors="pt", **options)
        pixels = self._inputs[key].get("pixel_values")
        if pixels is None or pixels.shape != clean["pixel_values"].shape:
            raise UserError(
                "A response has other images than its prompt, as from a tool or a dataset class of your own, and "
                "those cannot be masked. Choose a method that does not mask images."
            )
        return dict(clean) | {"pixel_values": pixels}

    def _drawn(self, messages: list[dict], response: Sequence[int]) -> list[tuple[dict, Image.Image, int]]:
        """Each image's part of the prompt, the image at the size at which it is masked, and its mask's seed."""
        if video_parts(messages):
            raise UserError(NO_VIDEOS)
        signal, drawn = self._request.signal, []
        for place, part in enumerate(image_parts(messages)):
            image = load_image(part, self._processor) if signal.after_resizing else _as_stored(part)
            about = self._request.seed, place, image.size, list(response) * signal.per_response
            drawn.append((part, image, xxhash.xxh3_128_intdigest(repr(about).encode() + image.tobytes())))
        return drawn

    def _masked(self, drawn: list[tuple[dict, Image.Image, int]]) -> list[Image.Image]:
        signal, images = self._request.signal, []
        for part, image, seed in drawn:
            image = blacken(image, signal.probability, signal.tile, np.random.default_rng(seed))
            images.append(image if signal.after_resizing else load_image(part | {"image": image}, self._processor))
        return images


def blacken(image: Image.Image, probability: float, tile: int, rng: np.random.Generator) -> Image.Image:
    """The partial tiles at the right and bottom edges count as tiles."""
    pixels = np.array(image)
    height, width = pixels.shape[:2]
    chosen = rng.random((-(-height // tile), -(-width // tile))) < probability
    pixels[chosen[np.arange(height) // tile][:, np.arange(width) // tile]] = 0
    return Image.fromarray(pixels)


def _as_stored(part: dict) -> Image.Image:
    from qwen_vl_utils.vision_process import to_rgb
    from transformers.image_utils import load_image

    source = part["image"] if "image" in part else part["image_url"]
    if isinstance(source, str):
        source = Image.open(path) if os.path.isfile(path := source.removeprefix("file://")) else load_image(source)
    return to_rgb(source)
