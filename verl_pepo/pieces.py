"""A response's tokens as text. The tokenizers work on bytes, so a token can end inside a character."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

BROKEN = "\ufffd"


class Piece(NamedTuple):
    """One token, or the fewest successive ones that spell whole characters."""

    text: str
    start: int
    stop: int
    special: bool


class Speller:
    def __init__(self, tokenizer: Any) -> None:
        self._decode = cache(lambda *ids: tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))
        self._special = {number for number, token in tokenizer.added_tokens_decoder.items() if token.special}

    def pieces(self, token_ids: Sequence[int], written: Sequence[bool] | None = None) -> list[Piece]:
        """No piece joins a token that the model has `written` with one of a tool's."""
        pieces: list[Piece] = []
        for position, token in enumerate(token_ids):
            text = self._decode(token)
            same_author = written is None or written[position] == written[position - 1]
            if pieces and same_author and (last := pieces[-1]).text.endswith(BROKEN):
                joined = self._decode(*token_ids[last.start : position + 1])
                if joined != last.text + text:  # otherwise the bytes before were no character's beginning
                    pieces[-1] = Piece(joined, last.start, position + 1, False)
                    continue
            pieces.append(Piece(text, position, position + 1, token in self._special))
        return pieces
