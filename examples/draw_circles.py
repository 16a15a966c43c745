"""Example images for docs/tutorial.md: 2 to 9 circles each, in a folder that is named for their number.

python examples/draw_circles.py images    # writes images/train/2/00.png and so on
"""

import argparse
import random
from pathlib import Path

from verl_pepo.demo.circles import COUNTS, draw

IMAGES = {"train": 64, "test": 48}


def main():
    parser = argparse.ArgumentParser(description="Draws images of circles to count.")
    parser.add_argument("folder", type=Path, help="a new folder")
    if (out := parser.parse_args().folder).exists():
        parser.error(f"{out} exists. Name a new folder.")
    rng = random.Random(0)
    for split, images in IMAGES.items():
        for index in range(images):
            circles = COUNTS[index % len(COUNTS)]
            (folder := out / split / str(circles)).mkdir(parents=True, exist_ok=True)
            draw(circles, rng).save(folder / f"{index:02}.png")
        print(f"{out / split}: {images} images")


if __name__ == "__main__":
    main()
