"""Visual similarity (VS), which takes the hidden states of a pass that runs anyway."""

from verl_pepo.algorithm.similarity import MEASURES, SimilarityMeter
from verl_pepo.algorithm.tokens import Shard, TokenSet
from verl_pepo.signals.base import Signal


class Similarity(Signal):
    """How close each token's hidden states are to the image tokens', averaged over layers.

    Layers are numbered like Hugging Face's `hidden_states`, with both ends included, and -1 is the last.
    """

    name = "visual_similarity"
    on_megatron = True

    first_layer: int = 1
    last_layer: int = -1
    measure: str = "cosine"

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise ValueError(f"measure must be one of {', '.join(MEASURES)}, not {self.measure!r}")
        if {type(self.first_layer), type(self.last_layer)} != {int}:
            raise ValueError(f"layers are integers, not {self.first_layer!r} and {self.last_layer!r}")

    def layers(self, n_layers: int) -> range:
        first, last = (index + n_layers + 1 if index < 0 else index for index in (self.first_layer, self.last_layer))
        if not 0 <= first <= last <= n_layers:
            raise ValueError(
                f"first_layer={self.first_layer} and last_layer={self.last_layer} must be in order and at most "
                f"{n_layers}, the number of layers in this model"
            )
        return range(first, last + 1)

    def meter(self, images: TokenSet, responses: TokenSet, n_rows: int, shard: Shard | None) -> SimilarityMeter:
        return SimilarityMeter(images, responses, n_rows, self.measure, shard)
