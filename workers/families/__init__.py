"""The model families that PEPO can train. A new one is a file here and a line in FAMILIES."""

from collections.abc import Mapping
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.workers.families.family import Family
from verl_pepo.workers.families.internvl import InternVL
from verl_pepo.workers.families.qwen2_5_vl import Qwen25VL
from verl_pepo.workers.families.qwen3_vl import Qwen3VL

# By the `model_type` in a checkpoint's config.json.
FAMILIES: dict[str, Family] = {
    "qwen2_5_vl": Qwen25VL(),
    "qwen3_vl": Qwen3VL(),
    "internvl": InternVL(),
}


def family_of(hf_config: Any) -> Family:
    _check_type(hf_config.model_type, hasattr(hf_config, "vision_config"), hf_config.name_or_path)
    return FAMILIES[hf_config.model_type]


def check_supported(fields: Mapping[str, Any], path: str) -> None:
    """From the `fields` of a config.json, which Transformers need not be able to load."""
    _check_type(fields.get("model_type"), any("vis" in name for name in fields), path)


def _check_type(model_type: str | None, has_vision: bool, path: str) -> None:
    if model_type in FAMILIES:
        return
    if model_type == "internvl_chat":
        twin = f"OpenGVLab/{path.rstrip('/').rpartition('/')[2].removesuffix('-Instruct')}-hf"
        raise UserError(
            f"{path} is InternVL in its remote-code form. Use the Transformers form, whose name ends in -hf, such as "
            f"{twin if '/InternVL3' in twin else 'OpenGVLab/InternVL3-2B-hf'}."
        )
    problem = "is not supported" if has_vision else "is text-only, and PEPO needs images"
    raise UserError(
        f"The model type '{model_type}' of {path} {problem}. Use a checkpoint of: "
        f"{', '.join(family.name for family in FAMILIES.values())}."
    )
