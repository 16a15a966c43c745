"""The method in plain torch. Nothing here imports veRL or Ray."""

from verl_pepo.algorithm.gate import token_advantages, token_weights
from verl_pepo.algorithm.similarity import visual_similarity

__all__ = ["token_advantages", "token_weights", "visual_similarity"]
