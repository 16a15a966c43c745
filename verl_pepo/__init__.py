"""PEPO (Perception-Exploration Policy Optimization) on veRL."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from verl_pepo.algorithm import token_advantages, token_weights, visual_similarity

__all__ = ["token_advantages", "token_weights", "visual_similarity"]


def __getattr__(name: str) -> Any:
    # On first use, so that the command line starts without importing torch.
    if name in __all__:
        from verl_pepo import algorithm

        return getattr(algorithm, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
