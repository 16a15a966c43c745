"""All that depends on a model's architecture or processor. A family is one file here that subclasses `Family`."""

import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.models.family import Family


@cache
def families() -> dict[str, Family]:
    """Those of all the files here, by the `model_type` in a checkpoint's config.json."""
    return {
        model_type: member()
        for module in pkgutil.iter_modules(__path__)
        for member in vars(import_module(f"{__name__}.{module.name}")).values()
        if isinstance(member, type) and issubclass(member, Family)
        for model_type in vars(member).get("model_types", ())
    }


def family_of(hf_config: Any) -> Family:
    _check_type(hf_config.model_type, hasattr(hf_config, "vision_config"), hf_config.name_or_path)
    return families()[hf_config.model_type]


def check_supported(fields: Mapping[str, Any], path: str) -> None:
    """Checks the `fields` of a config.json, which Transformers need not be able to load."""
    _check_type(fields.get("model_type"), any("vis" in name for name in fields), path)


def load_processor(path: str, **kwargs: Any) -> Any:
    """The checkpoint's own processor and chat template, with its model's config as `config`."""
    from transformers import AutoConfig, AutoProcessor

    from verl_pepo.models.chat import fit_template
    from verl_pepo.models.special_tokens import escape_in_messages

    families()  # a family may silence a warning of its processor
    processor = AutoProcessor.from_pretrained(path, **kwargs)
    processor.config = AutoConfig.from_pretrained(path, **kwargs)
    return escape_in_messages(fit_template(processor))


def _check_type(model_type: str | None, has_vision: bool, path: str) -> None:
    if model_type in families():
        return
    for family in families().values():
        family.refuse_relative(model_type, path)
    remedy = f"Use a checkpoint of: {', '.join(sorted({family.name for family in families().values()}))}."
    if not has_vision:
        raise UserError(f"The model type '{model_type}' of {path} is text-only, and PEPO needs images. {remedy}")
    raise UserError(
        f"The model type '{model_type}' of {path} is not supported. {remedy} A new family is one file; "
        "docs/models.md shows how to add it."
    )
