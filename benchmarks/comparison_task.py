"""The comparison's task and starting model: a wordy reply in which four tokens depend on the picture.

A picture shows a shape of one colour on a ground of another. The reply names both while it thinks, and again in its
answer. Most of its other words are a free choice among synonyms, with high entropy and no bearing on the reward.
"""

import random
from collections.abc import Iterator
from pathlib import Path

from PIL.Image import Image

from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows
from verl_pepo.demo import task, warm_up
from verl_pepo.demo.model import build_model, build_processor

QUESTION = "Name both colours."
GROUNDS = {"black": (15, 15, 15), "white": (240, 240, 240), "purple": (130, 40, 150), "cyan": (60, 210, 220)}
TRAIN_ROWS, TEST_ROWS = 1024, 256
WARM_UP_STEPS = 600
TRUTHFUL_SHARE = 0.5  # of the warm-up's replies, for each colour on its own; the rest name one at random
_THOUGHT = """
    Well,|So,|Now, we|I look|glance|peer at the picture|image|scene closely.|slowly.|again.
    The|Its shape|figure|form is|looks|seems {shape} I|we think.|guess.|believe.
    Then|Next the ground|backdrop|field is|looks|seems {ground} I|we think.|guess.|believe.
    That|This settles|decides|answers it.
"""
_SLOTS = [slot.split("|") for slot in _THOUGHT.split()]


def reply(shape: str, ground: str, rng: random.Random) -> str:
    thought = "".join(f"{rng.choice(slot)} " for slot in _SLOTS).format(shape=shape, ground=ground)
    return f"<think>{thought}</think><answer>{shape} on {ground} </answer>"


def rows(count: int, rng: random.Random) -> Iterator[Row]:
    """The 16 pairs of colours in turn."""
    for index in range(count):
        shape, ground = list(task.COLOURS)[index % 4], list(GROUNDS)[index // 4 % 4]
        picture = task.draw(task.COLOURS[shape], rng, GROUNDS[ground])
        yield Row(str(index), IMAGE_MARKER + QUESTION, [picture], f"{shape} on {ground}")


def build(folder: Path) -> None:
    """Writes folder/data and then folder/model."""
    rng = random.Random("comparison")
    (folder / "data").mkdir(parents=True, exist_ok=True)
    for split, count in (("train", TRAIN_ROWS), ("test", TEST_ROWS)):
        write_rows(rows(count, rng), "two_colours", folder / "data" / f"{split}.parquet")

    def examples() -> list[tuple[Image, str]]:
        batch = []
        for row in rows(warm_up.BATCH_SIZE, rng):
            truths = zip(row.answer.split(" on "), (task.COLOURS, GROUNDS), strict=True)
            shape, ground = (
                truth if rng.random() < TRUTHFUL_SHARE else rng.choice([*names]) for truth, names in truths
            )
            batch.append((row.images[0], reply(shape, ground, rng)))
        return batch

    processor = build_processor()
    words = {word for slot in _SLOTS for word in slot if "{" not in word} | {"on", *task.COLOURS, *GROUNDS}
    processor.tokenizer.add_tokens([f"{word} " for word in sorted(words)])
    model = build_model(processor, seed=0)
    warm_up.supervise(model, processor, QUESTION, examples, WARM_UP_STEPS)
    for part in (model, processor):
        part.save_pretrained(folder / "unfinished")
    (folder / "unfinished").rename(folder / "model")
