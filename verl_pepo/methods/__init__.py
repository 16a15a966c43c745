"""One file a method. docs/writing-a-method.md shows how one is written; this module has all that it needs."""

from verl_pepo.methods.base import Method
from verl_pepo.methods.pepo import Pepo
from verl_pepo.methods.step import Signals, Step
from verl_pepo.options import option
from verl_pepo.signals.base import Predictions, Signal
from verl_pepo.signals.divergence import Divergence
from verl_pepo.signals.entropy import Entropy
from verl_pepo.signals.log_probs import LogProbs, MaskedLogProbs
from verl_pepo.signals.similarity import Similarity
from verl_pepo.signals.truncated_entropy import TruncatedEntropy
from verl_pepo.signals.views import Draw, Hidden, Masked, Noised, PixelNoise, Removed, Swapped, View

__all__ = [
    "Divergence",
    "Draw",
    "Entropy",
    "Hidden",
    "LogProbs",
    "Masked",
    "MaskedLogProbs",
    "Method",
    "Noised",
    "Pepo",
    "PixelNoise",
    "Predictions",
    "Removed",
    "Signal",
    "Signals",
    "Similarity",
    "Step",
    "Swapped",
    "TruncatedEntropy",
    "View",
    "option",
]
