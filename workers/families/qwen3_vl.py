"""Qwen3-VL, the dense models.

Its first layers receive further image features between them. Like Hugging Face's `hidden_states`, VS takes a layer's
output before that addition.
"""

from verl_pepo.workers.families.family import Family


class Qwen3VL(Family):
    name = "Qwen3-VL"
