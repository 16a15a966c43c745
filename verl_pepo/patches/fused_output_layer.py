"""veRL's fused log-prob kernels read `lm_head.weight` without calling `lm_head`.

Unless the head is tied to the embeddings, veRL makes it an FSDP2 unit of its own, which is gathered only when it is
called. We leave it in the root unit.
"""

from functools import cache
from typing import Any

from verl.utils import fsdp_utils

from verl_pepo.patches import recorded


@cache
@recorded
def apply() -> None:
    original = fsdp_utils._select_fsdp2_wrap_targets

    def units(model: Any, *args: Any) -> list:
        return [module for module in original(model, *args) if module is not model.get_output_embeddings()]

    fsdp_utils._select_fsdp2_wrap_targets = units
