"""Entropy, which veRL computes with the log-probs."""

from verl_pepo.signals.base import Signal


class Entropy(Signal):
    """The entropy of the distribution from which each token was drawn."""

    name = "entropy"
    verl_output = "entropy"
    on_megatron = True
