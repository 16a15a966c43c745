"""The tokens of highest mean VS and highest mean entropy, by the rules in the paper's appendix."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from verl_pepo.analysis.measured import Measured
from verl_pepo.pieces import BROKEN, Piece

MIN_COUNT, TOP = 50, 100
# Found in the whole response, because a tokenizer may cut <think> into parts that look like words.
_MARKUP = re.compile(r"</?[A-Za-z_]+>|\\[A-Za-z]+")


class Word(NamedTuple):
    text: str
    occurrences: int
    similarity: float
    entropy: float


def frequent_words(responses: Sequence[Measured]) -> list[Word]:
    """Lists words with their means, the most frequent first. White space around a token is ignored."""
    sums: dict[str, list[float]] = defaultdict(lambda: [0, 0, 0])
    for response in responses:
        similarity, entropy = response.signals.similarity.tolist(), response.signals.entropy.tolist()
        for text, start, stop, _ in _meaningful(response.pieces):
            total = sums[text.strip()]
            total[0] += 1
            total[1] += sum(similarity[start:stop]) / (stop - start)
            total[2] += sum(entropy[start:stop]) / (stop - start)
    words = (Word(text, int(n), vs / n, h / n) for text, (n, vs, h) in sums.items() if n >= MIN_COUNT)
    return sorted(words, key=lambda word: (-word.occurrences, word.text))


def highest(words: Sequence[Word], signal: str) -> list[Word]:
    return sorted(words, key=lambda word: -getattr(word, signal))[:TOP]


def _meaningful(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Yields the pieces with a letter or a digit outside markup."""
    plain = _MARKUP.sub(lambda found: " " * len(found[0]), "".join(piece.text for piece in pieces))
    end = 0
    for piece in pieces:
        start, end = end, end + len(piece.text)
        if not piece.special and BROKEN not in piece.text and any(map(str.isalnum, plain[start:end])):
            yield piece
