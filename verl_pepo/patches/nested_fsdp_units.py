"""Unless the embeddings are tied, veRL makes every `nn.Embedding` an FSDP2 unit, also one inside another unit.

It wraps the outer one first, and FSDP2 then shards the inner one twice. SigLIP's position embedding is such a one. We
leave it in the outer unit.
"""

from functools import cache
from typing import Any

from verl.utils import fsdp_utils

from verl_pepo.patches import recorded


@cache
@recorded
def apply() -> None:
    original = fsdp_utils._select_fsdp2_wrap_targets

    def units(*args: Any) -> list:
        chosen = original(*args)
        inner = {module for unit in chosen for module in unit.modules() if module is not unit}
        return [unit for unit in chosen if unit not in inner]

    fsdp_utils._select_fsdp2_wrap_targets = units
