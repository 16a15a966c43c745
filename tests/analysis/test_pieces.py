import pytest

from verl_pepo.demo.model import byte_tokenizer
from verl_pepo.pieces import Speller

TOKENIZER = byte_tokenizer([])


def spelled(tokenizer, token_ids):
    return [(piece.text, piece.stop - piece.start) for piece in Speller(tokenizer).pieces(token_ids)]


@pytest.mark.parametrize(
    ("kept", "pieces"),
    [
        (range(8), [("∠", 3), ("A", 1), ("😀", 4)]),
        (range(6), [("∠", 3), ("A", 1), ("\ufffd", 2)]),
        ([0, 3, 1, 0, 1, 2], [("\ufffd", 1), ("A", 1), ("\ufffd", 1), ("∠", 3)]),
    ],
    ids=["whole", "cut off", "stray bytes"],
)
def test_a_character_is_shown_whole(kept, pieces):
    token_ids = TOKENIZER("∠A😀").input_ids
    assert spelled(TOKENIZER, [token_ids[at] for at in kept]) == pieces


def test_a_token_that_ends_one_character_and_begins_the_next():
    symbols = TOKENIZER.tokenize("°√")
    parts = [symbols[0], symbols[1] + symbols[2], symbols[3] + symbols[4], "x"]
    tokenizer = type(TOKENIZER)(vocab={part: number for number, part in enumerate(parts)}, merges=[])
    assert spelled(tokenizer, [0, 1, 2, 3]) == [("°√", 3), ("x", 1)]
