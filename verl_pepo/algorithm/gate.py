"""The perception-exploration gate: from VS and entropy to token weights and token advantages."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from verl_pepo.algorithm import masked

Fusion = Literal["gated", "perception_only", "exploration_only", "additive"]
FUSIONS = get_args(Fusion)
# A block's intermediate results stay in the CPU's cache. A large batch's would each be fresh memory.
_TOKENS_PER_BLOCK = 2**17


@torch.no_grad()
def token_weights(
    similarity: Tensor,
    entropy: Tensor,
    mask: Tensor,
    *,
    alpha: float = 0.05,
    temperature: float = 1.0,
    fusion: str = "gated",
    minmax: bool = True,
) -> Tensor:
    """PEPO's weight of each token. Over a response's T tokens:

        g_t = minmax(VS)_t + minmax(H)_t, minus its mean
        w_t = T * softmax_t((1 + alpha * tanh(g_t)) * VS_t / temperature)

    Args:
        similarity, entropy, mask: [B, T] each. Values where `mask` is 0 are ignored.
        fusion: what the softmax takes. "gated" is the above; the ablations are "perception_only" (VS),
            "exploration_only" (minmax(H)) and "additive" (minmax(VS) + minmax(H)).
        minmax: False uses the raw signals wherever minmax() stands.

    Returns:
        [B, T] in float32, without gradient: mean 1 over each response, zero where masked. A response whose
        similarity is 0 throughout had no image, and gets weights of 1.
    """
    _check_shapes(mask, similarity=similarity, entropy=entropy)
    if not math.isfinite(alpha):
        raise ValueError(f"alpha must be a finite number, not {alpha}")
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be above 0, not {temperature}")
    if fusion not in FUSIONS:
        raise ValueError(f"fusion must be one of {', '.join(FUSIONS)}, not {fusion!r}")

    weights = torch.empty_like(mask, dtype=torch.float32)
    for rows in _blocks(mask):
        weights[rows] = _weights(similarity[rows], entropy[rows], mask[rows].bool(), alpha, temperature, fusion, minmax)
    return weights


def _weights(
    similarity: Tensor, entropy: Tensor, mask: Tensor, alpha: float, temperature: float, fusion: str, minmax: bool
) -> Tensor:
    length = mask.sum(-1, keepdim=True)
    vs, h = similarity.float().where(mask, 0), entropy.float().where(mask, 0)
    vs_hat, h_hat = (masked.minmax(vs, mask), masked.minmax(h, mask)) if minmax else (vs, h)

    if fusion == "gated":
        g = vs_hat + h_hat
        g = g - g.sum(-1, keepdim=True) / length.clamp(min=1)
        score = (1 + alpha * torch.tanh(g)) * vs
    elif fusion == "additive":
        score = vs_hat + h_hat
    else:
        score = vs if fusion == "perception_only" else h_hat

    weights = length * torch.softmax((score / temperature).where(mask, -math.inf), dim=-1)
    has_image = (vs != 0).any(-1, keepdim=True)
    return weights.where(has_image, 1).where(mask, 0)


def token_advantages(advantages: Tensor, weights: Tensor, mask: Tensor, *, strength: float) -> Tensor:
    """A_t = ((1 - lambda) + lambda * w_t) * A, with lambda = `strength`.

    Args:
        advantages: [B], one per response.
        weights, mask: [B, T] each.

    Returns:
        [B, T], zero where masked.
    """
    _check_shapes(mask, weights=weights)
    if advantages.shape != mask.shape[:1]:
        raise ValueError(f"advantages must be [B] = [{len(mask)}], one per response, not {list(advantages.shape)}")
    if not 0 <= strength <= 1:
        raise ValueError(f"strength must be between 0 and 1, not {strength}")
    scale = (strength * weights.detach()).add_(1 - strength)
    return (scale * advantages.unsqueeze(1)).masked_fill_(mask.logical_not(), 0)


def _blocks(mask: Tensor) -> list[slice]:
    if not mask.numel():
        return []
    size = max(1, _TOKENS_PER_BLOCK // mask.shape[1])
    return [slice(start, start + size) for start in range(0, len(mask), size)]


def _check_shapes(mask: Tensor, **tensors: Tensor) -> None:
    for name, tensor in tensors.items():
        if mask.dim() != 2 or tensor.shape != mask.shape:
            raise ValueError(f"{name} and mask must both be [B, T], not {list(tensor.shape)} and {list(mask.shape)}")
