"""The comparison's task: to name every shape in an image together with its colour.

A response has to be long to earn the reward, and only its colours and shapes depend on the image.
"""

import math
import random
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from PIL import Image, ImageDraw

from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows

QUESTION = "What six shapes are there, and what color is each?"
COLOURS = {
    "red": (220, 30, 30),
    "green": (30, 160, 50),
    "blue": (30, 70, 220),
    "yellow": (245, 220, 20),
    "orange": (250, 140, 20),
    "purple": (130, 40, 170),
    "black": (15, 15, 15),
    "pink": (250, 150, 200),
}
# The distance of each corner from the centre, and the angle of the first from the vertical.
SHAPES = {
    "circle": ([0.85] * 90, 0.0),
    "square": ([1.0] * 4, math.pi / 4),
    "triangle": ([1.0] * 3, 0.0),
    "star": ([1.0, 0.4] * 5, 0.0),
}
OBJECTS, GRID, CELL = 6, 3, 128
SOURCE = "shapes"
IMAGES = {"train": 48, "test": 64}
_NAMED = re.compile(rf"\b({'|'.join(COLOURS)}) ({'|'.join(SHAPES)})s?\b")


def rows(split: str) -> Iterator[Row]:
    """An image has OBJECTS shapes of different colours, each in a cell of its own."""
    rng = random.Random(split)
    for index in range(IMAGES[split]):
        image = Image.new("RGB", (GRID * CELL, GRID * CELL), "white")
        objects = [(colour, rng.choice([*SHAPES])) for colour in rng.sample([*COLOURS], OBJECTS)]
        for (colour, shape), cell in zip(objects, rng.sample([*product(range(GRID), repeat=2)], OBJECTS), strict=True):
            x, y = ((at + rng.uniform(0.45, 0.55)) * CELL for at in cell)
            size, (distances, first) = rng.uniform(0.32, 0.43) * CELL, SHAPES[shape]
            angles = (first + math.tau * corner / len(distances) for corner in range(len(distances)))
            corners = [
                (x + size * distance * math.sin(angle), y - size * distance * math.cos(angle))
                for distance, angle in zip(distances, angles, strict=True)
            ]
            ImageDraw.Draw(image).polygon(corners, fill=COLOURS[colour])
        yield Row(str(index), IMAGE_MARKER + QUESTION, [image], ", ".join(map(" ".join, objects)))


def write(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for split in IMAGES:
        write_rows(rows(split), SOURCE, folder / f"{split}.parquet")


def named(text: str) -> set[tuple[str, str]]:
    """The pairs of a colour and the shape that directly follows it."""
    return set(_NAMED.findall(text.lower()))


def reward(solution_str: str, ground_truth: str, **_: object) -> dict[str, float]:
    """The F1 of the pairs that the response names. Repeating a pair earns nothing, and guessing costs precision."""
    given, truth = named(solution_str), named(ground_truth)
    return {"score": 2 * len(given & truth) / (len(given) + len(truth)), "named": len(given)}
