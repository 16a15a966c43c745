"""Lets the recipes name their learning-rate schedule in one way for both engines."""

from dataclasses import dataclass

from verl.workers.config import McoreOptimizerConfig


@dataclass
class OptimizerConfig(McoreOptimizerConfig):
    lr_scheduler_type: str = "constant"  # FSDP's name for it; hardware=megatron hands it on to lr_decay_style
