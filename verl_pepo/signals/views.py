"""Views: the ways in which a prompt's images can change for one pass of the actor."""

from dataclasses import dataclass
from typing import dataclass_transform

import numpy as np
from PIL import Image


@dataclass(frozen=True)
class Draw:
    """What a view may depend on beside the image."""

    rng: np.random.Generator  # seeded by the run, the step and the image, so it is the same on any rank
    number: int  # of the step, counted from 1
    total: int  # the number of the run's last step


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True, kw_only=True)
class View:
    """A change to a prompt's images. Each annotated attribute of a subclass is an argument."""

    per_response: bool = False  # False draws once a step for all the responses to a prompt
    after_resizing: bool = True  # False changes the image at its stored size

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True)

    def image(self, image: Image.Image, draw: Draw) -> Image.Image:
        """Returns a new RGB image of the same size."""
        return image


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
