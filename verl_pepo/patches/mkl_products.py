"""torch gives float32 matrix products to MKL, which leaves AVX-512 unused on AMD's processors and is slow for few rows.

We give the large ones to oneDNN, which torch ships too. Replacing two kernels covers every layer, forward and backward.
The precision stays float32.
"""

import warnings
from functools import cache

import torch
from torch import Tensor

from verl_pepo.patches import recorded

_LEAST_WEIGHTS = 1 << 16  # for a smaller right operand, oneDNN's fixed cost outweighs its speed
_FEW_ROWS = 128  # up to here, oneDNN would spend longer on rearranging the weights than on multiplying


@cache
@recorded
def apply() -> torch.library.Library | None:
    """Applies to the whole process, on x86 processors with AVX2 or better. The cache keeps the kernels registered."""
    if not (torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability().startswith("AVX")):
        return None
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):  # torch warns of every kernel that is replaced
        library.impl("mm", _mm, "CPU")
        library.impl("addmm", _addmm, "CPU")
    return library


def _mm(left: Tensor, right: Tensor) -> Tensor:
    return _product(left, right) if _gains(left, right) else torch.mm(left, right, out=left.new_empty(0))


def _addmm(bias: Tensor, left: Tensor, right: Tensor, *, beta: float = 1, alpha: float = 1) -> Tensor:
    if beta == alpha == 1 and bias.dtype == left.dtype and _gains(left, right):
        return _product(left, right).add_(bias)
    return torch.addmm(bias, left, right, beta=beta, alpha=alpha, out=left.new_empty(0))


def _gains(left: Tensor, right: Tensor) -> bool:
    return (
        right.numel() >= _LEAST_WEIGHTS
        and left.dtype == right.dtype == torch.float32
        and left.dim() == right.dim() == 2
        and left.shape[0] > 0
        and left.shape[1] == right.shape[0]
        and (right.is_contiguous() or right.T.is_contiguous())
    )


def _product(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[0] <= _FEW_ROWS and right.T.is_contiguous():
        return _linear(right.T, left.contiguous()).T.contiguous()
    return _linear(left, right.T)


def _linear(inputs: Tensor, weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(inputs, weight, None, "none", [], "")
