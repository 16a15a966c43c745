"""The high-entropy baseline: only the batch's most uncertain tokens carry an advantage."""

import math

from torch import Tensor


def high_entropy_mask(entropy: Tensor, mask: Tensor, fraction: float) -> Tensor:
    """[B, T]: the top `fraction` of all the batch's tokens by entropy, and any that tie with the last of them."""
    values = entropy[mask]
    if not len(values):
        return mask
    kept = max(1, math.floor(fraction * len(values) + 0.5))
    return mask & (entropy >= values.kthvalue(len(values) - kept + 1).values)
