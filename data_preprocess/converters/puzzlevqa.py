"""PuzzleVQA, split 3:1 at random into training and test rows."""

from collections.abc import Iterator
from functools import partial

from verl_pepo.data_preprocess.conversion import Outcome, Splits, convert, draw, image_id
from verl_pepo.data_preprocess.converters._puzzles import puzzle_row, puzzle_table
from verl_pepo.data_preprocess.source import Source

HUB_ID = "declare-lab/PuzzleVQA"
SPLITS = ("train", "test")
DRAWS_TRAIN = True


def read(source: Source, *, seed: int = 0) -> Splits:
    table = puzzle_table(source, "PuzzleVQA")
    shuffled = sorted((draw(seed, image_id(record)), record.position) for record in table())
    train = {position for _, position in shuffled[: len(shuffled) * 3 // 4]}
    row = partial(puzzle_row, source)

    def training_rows() -> Iterator[Outcome]:
        yield from source.held_out.kept_out_of(convert((one for one in table() if one.position in train), row))

    return {
        "train": training_rows(),
        "test": convert((record for record in table() if record.position not in train), row),
    }
