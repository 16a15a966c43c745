"""Views: the ways in which a prompt's images can change, for one pass of the actor or for some rollouts."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, dataclass_transform

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from verl_pepo.errors import UserError
from verl_pepo.user_code import calling

# The diffusion schedule: the share of an image's variance that is left at each level of noise.
_LEFT = np.cumprod(1 - (1e-5 + 0.00499 / (1 + np.exp(-np.linspace(-6, 6, 1000)))))


@dataclass(frozen=True)
class Draw:
    """What a view may depend on beside the image."""

    rng: np.random.Generator  # seeded by the run, the step and the image, so it is the same on any rank
    number: int  # of the step, counted from 1
    total: int  # the number of the run's last step
    other: Image.Image | None = None  # another row's image, for a view that sets `needs_other`


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True, kw_only=True)
class View:
    """A change to a prompt's images. Each annotated attribute of a subclass is an argument.

    A subclass overrides `image` or `pixel_values`, or sets `absent`.
    """

    per_response: bool = False  # False draws once a step for all the responses to a prompt
    after_resizing: bool = True  # False changes the image at its stored size

    # Whether the images leave the "prompt" before it is tokenised, or their tokens only leave the "attention".
    absent: ClassVar[Literal["prompt", "attention"] | None] = None
    needs_other: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True)

    def image(self, image: Image.Image, draw: Draw) -> Image.Image:
        """Returns a new RGB image of the same size."""
        return image

    def pixel_values(self, values: Tensor, draw: Draw) -> Tensor:
        """Returns new values in place of those that the processor has made of a prompt's images."""
        return values

    def checked_image(self, image: Image.Image, draw: Draw) -> Image.Image:
        with calling(self, "image"):
            changed = self.image(image.copy(), draw)  # a view may draw on its argument
            if not isinstance(changed, Image.Image) or (changed.mode, changed.size) != ("RGB", image.size):
                raise UserError(f"it returned {changed!r:.80}. Return an RGB image of the size {image.size}.")
        return changed

    def checked_pixel_values(self, values: Tensor, draw: Draw) -> Tensor:
        with calling(self, "pixel_values"):
            changed = self.pixel_values(values, draw)
            if not isinstance(changed, Tensor) or changed.shape != values.shape:
                raise UserError(f"it must return a tensor of the shape {list(values.shape)}.")
        return changed.to(values)

    def overrides(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(View, hook)


class Masked(View):
    """Random square tiles are black. The partial tiles at the right and bottom edges count as tiles."""

    probability: float = 0.5  # of each tile; 1 blackens the whole image
    tile: int = 14  # its side in pixels

    def __post_init__(self) -> None:
        if not 0 < self.probability <= 1:
            raise ValueError(f"probability must be above 0 and at most 1, not {self.probability!r}")
        if type(self.tile) is not int or self.tile < 1:
            raise ValueError(f"tile must be an integer above 0, not {self.tile!r}")

    def image(self, image: Image.Image, draw: Draw) -> Image.Image:
        rows, columns = np.arange(image.height) // self.tile, np.arange(image.width) // self.tile
        is_black = draw.rng.random((rows[-1] + 1, columns[-1] + 1)) < self.probability
        pixels = np.array(image)
        pixels[is_black[rows][:, columns]] = 0
        return Image.fromarray(pixels)


class Noised(View):
    """The image as a diffusion process leaves it at one of its 1,000 levels, cut to 8 bits."""

    level: int = 500
    steepness: float | None = None  # if set, the level falls to 0 along a sigmoid over the run
    midpoint: float = 0.5  # the share of the run at which it has fallen to a half

    def __post_init__(self) -> None:
        if type(self.level) is not int or not 0 <= self.level < len(_LEFT):
            raise ValueError(f"level must be an integer from 0 to {len(_LEFT) - 1}, not {self.level!r}")
        if self.steepness is None and self.midpoint != 0.5:
            raise ValueError("midpoint has no effect without steepness")

    def level_at(self, number: int, total: int) -> int:
        if self.steepness is None:
            return self.level
        share = (1 + math.tanh(self.steepness * (self.midpoint - number / total) / 2)) / 2  # the sigmoid
        return math.floor(self.level * share)

    def image(self, image: Image.Image, draw: Draw) -> Image.Image:
        left, pixels = _LEFT[self.level_at(draw.number, draw.total)], np.asarray(image) / 255
        noised = math.sqrt(left) * pixels + math.sqrt(1 - left) * draw.rng.standard_normal(pixels.shape)
        return Image.fromarray((255 * noised.clip(0, 1)).astype(np.uint8))


class PixelNoise(View):
    """Normal noise is added to the processor's normalised pixel values, and nothing is clipped."""

    deviation: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.deviation < math.inf:
            raise ValueError(f"deviation must be above 0, not {self.deviation!r}")

    def pixel_values(self, values: Tensor, draw: Draw) -> Tensor:
        noise = torch.from_numpy(draw.rng.standard_normal(values.shape, np.float32))
        return values + self.deviation * noise.to(values)


class Swapped(View):
    """Each image gives way to one from another row of the data, which is stretched to its size."""

    needs_other = True

    def image(self, image: Image.Image, draw: Draw) -> Image.Image:
        assert draw.other
        return draw.other.resize(image.size)


class Hidden(View):
    """No token attends to an image token. Every other token keeps its position."""

    absent = "attention"


class Removed(View):
    """The prompt is written without its images, so it is shorter and the positions start anew."""

    absent = "prompt"
