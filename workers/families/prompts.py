"""What veRL and a family's processor make of a prompt: its pictures, and its length in tokens."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from verl_pepo.errors import UserError
from verl_pepo.workers.families.family import Family


def check_processor_options(processor: Any, options: Mapping[str, Any]) -> None:
    """Transformers ignores an option that it does not know."""
    known = {
        name
        for part in (processor.image_processor, processor.video_processor)
        for name in part.valid_kwargs.__annotations__
    }
    for name in options:
        if name not in known:
            raise UserError(f"data.mm_processor_kwargs.{name} has no effect on {type(processor).__name__}. Drop it.")
    if ("min_pixels" in options) != ("max_pixels" in options):
        raise UserError(
            "data.mm_processor_kwargs takes min_pixels and max_pixels only together; Transformers ignores one alone."
        )


def prompt_length(family: Family, processor: Any, messages: list[dict], data: DictConfig) -> int:
    """The number of tokens that the rollout will get, from the pictures' sizes alone."""
    text = processor.apply_chat_template(messages, add_generation_prompt=True, **data.apply_chat_template_kwargs)
    sizes = [_size(part, processor) for part in picture_parts(messages)]
    tokens = processor.tokenizer(text).input_ids
    if (placeholders := tokens.count(processor.image_token_id)) != len(sizes):
        raise ValueError(f"it has {placeholders} {processor.image_token} for {len(sizes)} picture(s)")
    options: Any = OmegaConf.to_container(data.mm_processor_kwargs)
    return len(tokens) + sum(family.picture_tokens(processor, *size, options) - 1 for size in sizes)


def picture_parts(messages: list[dict]) -> list[dict[str, Any]]:
    parts = (part for message in messages if isinstance(message["content"], list) for part in message["content"])
    return [part for part in parts if part["type"] == "image"]


def load_picture(part: dict, processor: Any) -> Any:
    """veRL resizes each picture with qwen_vl_utils before the processor sees it, for every family."""
    from qwen_vl_utils import fetch_image

    return fetch_image(part, _patch_size(processor))


def _size(part: dict, processor: Any) -> tuple[int, int]:
    """Height and width of `load_picture`, without decoding the picture where that is possible."""
    from qwen_vl_utils import smart_resize

    if hasattr(part.get("image"), "height") and part.keys() <= {"type", "image", "bytes", "path"}:
        return smart_resize(part["image"].height, part["image"].width, factor=2 * _patch_size(processor))
    picture = load_picture(part, processor)
    return picture.height, picture.width


def _patch_size(processor: Any) -> int:
    return getattr(processor.image_processor, "patch_size", 14)
