"""The demo's task: name the colour of a shape. Every row asks the same question, so only the image can tell."""

import random
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from PIL import Image, ImageDraw

from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows

QUESTION = "What colour is the shape?"
COLOURS = {
    "red": (220, 30, 30),
    "green": (30, 170, 50),
    "blue": (30, 60, 220),
    "yellow": (230, 220, 30),
}
SIDE = 112
TRAIN_ROWS, TEST_ROWS = 1024, 96
# The data_source under which veRL reports the accuracy, and what the blank images add to it.
HELD_OUT, BLANK = "colours", "_blank"
_GREY = 128, 128, 128
Colour = tuple[int, int, int]


def response(colour: str) -> str:
    return f"<think>I see {colour}.</think><answer>{colour}</answer>"


def rows(count: int, rng: random.Random) -> Iterator[Row]:
    """The colours in turn."""
    for index in range(count):
        colour = list(COLOURS)[index % len(COLOURS)]
        yield Row(str(index), IMAGE_MARKER + QUESTION, [draw(COLOURS[colour], rng)], colour)


def draw(colour: Colour, rng: random.Random) -> Image.Image:
    """A shape of random kind, size, place and shade."""
    size = rng.randint(SIDE * 2 // 3, SIDE - 4)
    left, top = (rng.randint(0, SIDE - size) for _ in range(2))
    image = blank()
    canvas = ImageDraw.Draw(image)
    shape = canvas.ellipse if rng.random() < 0.5 else canvas.rectangle
    shape((left, top, left + size, top + size), tuple(value + rng.randint(-25, 25) for value in colour))
    return image


def blank() -> Image.Image:
    return Image.new("RGB", (SIDE, SIDE), _GREY)


def write_task(folder: Path, seed: int) -> None:
    rng = random.Random(seed)
    write_splits(folder, HELD_OUT, rows(TRAIN_ROWS, rng), rows(TEST_ROWS, rng), blank())


def write_splits(folder: Path, name: str, train: Iterable[Row], test: Iterable[Row], empty: Image.Image) -> None:
    """train.parquet, test.parquet, and blank.parquet: the test rows with `empty` for their images."""
    folder.mkdir(parents=True, exist_ok=True)
    write_rows(train, name, folder / "train.parquet")
    test = list(test)
    write_rows(test, name, folder / "test.parquet")
    write_rows((replace(row, images=[empty]) for row in test), name + BLANK, folder / "blank.parquet")
