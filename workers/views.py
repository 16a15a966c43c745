"""Applies a view to a prompt's images, for the actor, the rollout and `analyze`.

A view's random numbers come from a hash of the seed, the step and the image, so they are the same on any rank and in
any order. The savings know an image by its pixels, so they never take a changed one for the clean one.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import xxhash
from PIL import Image
from torch import Tensor

from verl_pepo.config.plan import StepPlan
from verl_pepo.errors import UserError
from verl_pepo.models import family_of
from verl_pepo.models.features import FOR_ONE_STEP
from verl_pepo.models.prompts import image_parts, load_image, video_parts, without_media
from verl_pepo.signals.views import Draw, View

OTHER_IMAGE = "pepo_other_image"  # a column of the prompts: an image of another row, as a part of a message
NO_VIDEOS = (
    "A video has no other view, as PAPO, VPPO and any other method that changes the images would need. Choose another "
    "method, or leave out the rows with a video."
)
_FOREIGN_IMAGES = (
    "A response has other images than its prompt, as from a tool or a dataset class of your own, and those have no "
    "other view. Choose a method that does not change the images."
)


class _Seeded(NamedTuple):
    part: dict  # of the prompt
    image: Image.Image  # at the size at which the view changes it
    seed: int


@dataclass
class Viewer:
    """Applies one view during one step. `seed` must differ from step to step."""

    view: View
    processor: Any
    options: Mapping[str, Any]  # the processor's
    seed: str
    number: int
    total: int
    template_options: Mapping[str, Any] = field(default_factory=dict)
    _pixel_values: dict[tuple, Tensor | None] = field(default_factory=dict)

    @classmethod
    def of(cls, view: View, processor: Any, plan: StepPlan) -> Self:
        run, seed = plan.run, step_seed(plan.run.seed, plan.number)
        return cls(view, processor, run.processor_options, seed, plan.number, plan.total, run.template_options)

    def images(self, messages: list[dict], response: Sequence[int], other: dict | None = None) -> list[Image.Image]:
        """Returns a prompt's changed images, as the processor takes them."""
        return [self._changed(each, other) for each in self._seeded(messages, response)]

    def inputs(
        self, clean: Mapping[str, Any], messages: list[dict], response: Sequence[int], other: dict | None = None
    ) -> dict[str, Any]:
        """Returns a row's `multi_modal_inputs`, with changed pixels in place of the `clean` ones."""
        seeded = self._seeded(messages, response)
        if clean.get("pixel_values") is None:
            return dict(clean)
        key = tuple(each.seed for each in seeded), other and _fingerprint(_as_stored(other))
        if key not in self._pixel_values:
            self._pixel_values[key] = self._processed(seeded, other) if seeded else None
        pixels = self._pixel_values[key]
        if pixels is None or pixels.shape != clean["pixel_values"].shape:
            raise UserError(_FOREIGN_IMAGES)
        return dict(clean) | {"pixel_values": pixels}

    def processed(self, messages: list[dict], response: Sequence[int], other: dict | None = None) -> Tensor:
        """Returns a prompt's changed pixel values."""
        return self._processed(self._seeded(messages, response), other)

    def prompt_without_images(self, messages: list[dict]) -> list[int]:
        options = {"add_generation_prompt": True, **self.template_options}
        text = self.processor.apply_chat_template(without_media(messages), **options)
        return list(self.processor(text=[text])["input_ids"][0])

    @staticmethod
    def check_only_prompt_has_images(messages: list[dict], response_has_images: bool = False) -> None:
        if video_parts(messages):
            raise UserError(NO_VIDEOS)
        if response_has_images:
            raise UserError(_FOREIGN_IMAGES)

    def _processed(self, seeded: list[_Seeded], other: dict | None) -> Tensor:
        text = family_of(self.processor.config).picture_mark(self.processor) * len(seeded) + "."
        images = [self._changed(each, other) for each in seeded]
        values = self.processor(text=[text], images=images, return_tensors="pt", **self.options)["pixel_values"]
        rng = np.random.default_rng([each.seed for each in seeded] + [1])  # apart from the images' own numbers
        return self.view.checked_pixel_values(values, Draw(rng, self.number, self.total))

    def _seeded(self, messages: list[dict], response: Sequence[int]) -> list[_Seeded]:
        self.check_only_prompt_has_images(messages)
        seeded = []
        for place, part in enumerate(image_parts(messages)):
            image = load_image(part, self.processor) if self.view.after_resizing else _as_stored(part)
            about = self.seed, place, image.size, list(response) if self.view.per_response else []
            seeded.append(_Seeded(part, image, _fingerprint(image, repr(about))))
        return seeded

    def _changed(self, seeded: _Seeded, other: dict | None) -> Image.Image:
        draw = Draw(np.random.default_rng(seeded.seed), self.number, self.total, _as_stored(other) if other else None)
        image = self.view.checked_image(seeded.image, draw)
        if not self.view.after_resizing:
            image = load_image(seeded.part | {"image": image}, self.processor)
        image.info[FOR_ONE_STEP] = True
        return image


def step_seed(seed: int | None, number: int) -> str:
    return f"{seed} {number}"


def other_image(messages: list[dict], row_at: Callable[[int], list[dict]], n_rows: int, seed: str) -> dict | None:
    """Draws an image that the prompt lacks from the prompts of `n_rows` rows. A prompt without an image gets None."""
    shown = [_as_stored(part) for part in image_parts(messages)]
    if not shown:
        return None
    start = _fingerprint(shown[0], seed) % n_rows
    for row in range(start, start + n_rows):
        for part in image_parts(row_at(row % n_rows)):
            if _as_stored(part).tobytes() not in (image.tobytes() for image in shown):
                return part
    raise UserError("The method swaps a prompt's image for another row's, and no row has another image. Add rows.")


def _fingerprint(image: Image.Image, about: str = "") -> int:
    return xxhash.xxh3_128_intdigest(about.encode() + image.tobytes())


def _as_stored(part: dict) -> Image.Image:
    from qwen_vl_utils.vision_process import to_rgb
    from transformers.image_utils import load_image

    source = part["image"] if "image" in part else part["image_url"]
    if isinstance(source, str):
        path = source.removeprefix("file://")
        source = Image.open(path) if os.path.isfile(path) else load_image(source)
    return to_rgb(source)
