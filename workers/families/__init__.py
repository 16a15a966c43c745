"""The model families that PEPO can train. A new one is a file here and a line in FAMILIES."""

from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.workers.families.family import Family
from verl_pepo.workers.families.qwen2_5_vl import Qwen25VL

# By the `model_type` in a checkpoint's config.json.
FAMILIES: dict[str, Family] = {
    "qwen2_5_vl": Qwen25VL(),
}


def family_of(hf_config: Any) -> Family:
    if hf_config.model_type in FAMILIES:
        return FAMILIES[hf_config.model_type]
    problem = "is not supported" if hasattr(hf_config, "vision_config") else "is text-only, and PEPO needs images"
    raise UserError(
        f"The model type '{hf_config.model_type}' of {hf_config.name_or_path} {problem}. Set "
        f"actor_rollout_ref.model.path to a checkpoint of: {', '.join(family.name for family in FAMILIES.values())}."
    )
