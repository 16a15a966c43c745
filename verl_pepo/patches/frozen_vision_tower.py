"""veRL declares `actor.freeze_vision_tower` and never reads it, so the tower trains whatever the option says."""

import logging
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from verl_pepo.patches import recorded

logger = logging.getLogger(__name__)


@recorded
def freeze(tower: Iterable[nn.Module | nn.Parameter], engine_config: Any) -> None:
    """Call after LoRA has added its adapters and before FSDP wraps the model."""
    for part in tower:
        part.requires_grad_(False)
        if isinstance(part, nn.Module):
            # Gradient checkpointing and LoRA ask for a gradient at the tower's input, which nothing would use.
            part.forward = torch.no_grad()(part.forward)
    if engine_config.strategy == "fsdp" and not engine_config.use_orig_params:
        logger.warning("Setting fsdp_config.use_orig_params=True: FSDP1 needs it to freeze the vision tower.")
        object.__setattr__(engine_config, "use_orig_params", True)
