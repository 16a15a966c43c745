"""Tools of your own: one that returns an image, and one that returns text.

verl-pepo train task=geometry tools=examples/own_tool.py
"""

from typing import Literal

from PIL import Image

from verl_pepo.tools import BadArguments, tool


@tool
def rotate(images: list[Image.Image], degrees: Literal[90, 180, 270]) -> Image.Image:
    """Shows the latest image, turned clockwise.

    Args:
        degrees: How far to turn it.
    """
    if not images:
        raise BadArguments("There is no image.")
    return images[-1].rotate(-degrees, expand=True)


@tool
def divide(numerator: float, denominator: float) -> str:
    """Divides one number by another.

    Args:
        numerator: The number to divide.
        denominator: The number to divide it by.
    """
    if denominator == 0:
        raise BadArguments("The denominator must not be 0.")
    return f"{numerator / denominator:.6g}"
