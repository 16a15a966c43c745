"""AlgoPuzzleVQA, whole, for testing."""

from functools import partial

from verl_pepo.data_preprocess.conversion import Splits, convert
from verl_pepo.data_preprocess.converters._puzzles import puzzle_row, puzzle_table
from verl_pepo.data_preprocess.source import Source

HUB_ID = "declare-lab/AlgoPuzzleVQA"
SPLITS = ("test",)


def read(source: Source) -> Splits:
    return {"test": convert(puzzle_table(source, "AlgoPuzzleVQA")(), partial(puzzle_row, source))}
