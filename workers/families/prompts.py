"""What a family's processor makes of a prompt, found without running it on the pictures."""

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
    parts = [part for message in messages if isinstance(message["content"], list) for part in message["content"]]
    sizes = [_size(part, processor) for part in parts if part["type"] == "image"]
    tokens = processor.tokenizer(text).input_ids
    if (placeholders := tokens.count(processor.image_token_id)) != len(sizes):
        raise ValueError(f"it has {placeholders} {processor.image_token} for {len(sizes)} picture(s)")
    options: Any = OmegaConf.to_container(data.mm_processor_kwargs)
    return len(tokens) + sum(family.picture_tokens(processor, *size, options) - 1 for size in sizes)


def _size(part: dict, processor: Any) -> tuple[int, int]:
    """Height and width after veRL's own resizing, which comes before the processor's."""
    from qwen_vl_utils.vision_process import fetch_image, smart_resize

    patch = getattr(processor.image_processor, "patch_size", 14)
    if hasattr(part.get("image"), "height") and part.keys() <= {"type", "image", "bytes", "path"}:
        return smart_resize(part["image"].height, part["image"].width, factor=2 * patch)
    picture = fetch_image(part, patch)
    return picture.height, picture.width
