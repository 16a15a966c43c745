"""PuzzleVQA, split 3:1 at random into training and test rows."""

from functools import partial

from verl_pepo.data_preprocess.conversion import Splits, convert, draw, picture_id
from verl_pepo.data_preprocess.converters._puzzles import puzzle_row, puzzle_table
from verl_pepo.data_preprocess.source import Source

HUB_ID = "declare-lab/PuzzleVQA"
SPLITS = ("train", "test")


def read(source: Source, *, seed: int = 0) -> Splits:
    table = puzzle_table(source, "PuzzleVQA")
    shuffled = sorted((draw(seed, picture_id(record)), record.position) for record in table())
    train = {position for _, position in shuffled[: len(shuffled) * 3 // 4]}
    row = partial(puzzle_row, source)
    return {
        "train": convert((record for record in table() if record.position in train), row),
        "test": convert((record for record in table() if record.position not in train), row),
    }
