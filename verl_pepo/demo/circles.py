"""The pretrained demo's task: count circles. Every row asks the same question, so only the image can tell."""

import random
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw

from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row
from verl_pepo.demo.task import write_splits
from verl_pepo.rewards import tasks

QUESTION = "How many circles are there? Answer with a number."
COUNTS = range(2, 10)
SIDE = 224
TRAIN_ROWS, TEST_ROWS = 64, 64  # the tower takes seconds for an image, and the rollout keeps its features
HELD_OUT = "circles"
_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_COLOURS = ("red", "blue", "green", "orange", "purple", "black")
_RADII, _GAP = (14, 22), 4


def rows(count: int, rng: random.Random) -> Iterator[Row]:
    """The counts in turn."""
    for index in range(count):
        circles = COUNTS[index % len(COUNTS)]
        yield Row(str(index), IMAGE_MARKER + QUESTION, [draw(circles, rng)], str(circles))


def draw(count: int, rng: random.Random) -> Image.Image:
    """Circles of random size, place and colour that do not touch."""
    image = blank()
    placed: list[tuple[int, int, int]] = []
    while len(placed) < count:
        radius = rng.randint(*_RADII)
        x, y = (rng.randint(radius + _GAP, SIDE - radius - _GAP) for _ in range(2))
        if all((x - a) ** 2 + (y - b) ** 2 > (radius + other + _GAP) ** 2 for a, b, other in placed):
            placed.append((x, y, radius))
            ImageDraw.Draw(image).ellipse((x - radius, y - radius, x + radius, y + radius), rng.choice(_COLOURS))
    return image


def blank() -> Image.Image:
    return Image.new("RGB", (SIDE, SIDE), "white")


def write_task(folder: Path, seed: int) -> None:
    rng = random.Random(seed)
    write_splits(folder, HELD_OUT, rows(TRAIN_ROWS, rng), rows(TEST_ROWS, rng), blank())


def reward(solution_str: str, ground_truth: str, **row: Any) -> dict[str, float]:
    """That of `task=custom`. `lenient` is only logged: whether the true count is anywhere, as a digit or a word.

    A model that learnt nothing but the form of a response could not score above its first `lenient`.
    """
    mentioned = re.search(rf"\b({ground_truth}|{_WORDS[int(ground_truth)]})\b", solution_str, re.IGNORECASE)
    return tasks.custom(solution_str, ground_truth, **row) | {"lenient": float(bool(mentioned))}
