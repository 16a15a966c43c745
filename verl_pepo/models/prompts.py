"""What veRL and a family's processor make of a prompt: its images and videos, and its length in tokens."""

from collections.abc import Mapping, Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf
from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.models import family_of
from verl_pepo.models.family import Family, Media
from verl_pepo.models.videos import Video, load_video

_FRAME_SAMPLING = {"fps", "num_frames", "do_sample_frames", "min_frames", "max_frames"}


def check_processor_options(processor: Any, options: Mapping[str, Any]) -> None:
    """Transformers ignores an option that it does not know."""
    parts = filter(None, [processor.image_processor, getattr(processor, "video_processor", None)])
    known = {name for part in parts for name in part.valid_kwargs.__annotations__}
    for name in options:
        if name not in known:
            raise UserError(f"data.mm_processor_kwargs.{name} has no effect on {type(processor).__name__}. Drop it.")
    if "image_grid_pinpoints" in options:
        raise UserError(
            "data.mm_processor_kwargs.image_grid_pinpoints would change the tiles and not the count of their tokens. "
            "Drop it, or change it in a copy of the model's config and processor config."
        )
    if ("min_pixels" in options) != ("max_pixels" in options):
        raise UserError(
            "data.mm_processor_kwargs takes min_pixels and max_pixels only together; Transformers ignores one alone."
        )


def prompt_length(family: Family, processor: Any, messages: list[dict], data: DictConfig) -> int:
    """The number of tokens that the rollout will get, from the sizes of the images and videos alone."""
    options: Any = OmegaConf.to_container(data.mm_processor_kwargs)
    videos: list[Video] = []
    if video_parts(messages):
        messages, images, videos, options = blank_media(processor, messages, options)
        sizes = [(image.height, image.width) for image in images]
    else:
        sizes = [_size(part, processor) for part in image_parts(messages)]
    text = processor.apply_chat_template(messages, add_generation_prompt=True, **data.apply_chat_template_kwargs)
    tokens = processor.tokenizer(text).input_ids
    mark = family.picture_mark(processor)
    for token, wanted in ({processor.image_token: 0} | {mark: len(sizes)}).items():
        if (found := tokens.count(processor.tokenizer.convert_tokens_to_ids(token))) != wanted:
            raise ValueError(f"it has {found} {token} for {len(sizes)} image(s)")
    if videos:
        text = expand_videos(processor, text, videos, options)
        tokens = processor.tokenizer(text).input_ids
    return family.prompt_tokens(processor, text, sizes, options) if sizes else len(tokens)


def expand_videos(processor: Any, text: str, videos: Sequence[Video], options: Mapping[str, Any]) -> str:
    """A rendered prompt with each video's mark as the processor writes it out."""
    if not videos:
        return text
    family = family_of(processor.config)
    first, *later = text.split(family.video_mark(processor))
    if len(later) != len(videos):
        raise ValueError(f"the chat template writes {len(later)} {processor.video_token} for {len(videos)} video(s)")
    expanded = (family.expanded_video(processor, video, options) for video in videos)
    return first + "".join(video + after for video, after in zip(expanded, later, strict=True))


def load_media(processor: Any, messages: list[dict], options: Mapping[str, Any]) -> Media:
    """What the agent loop makes of a row."""
    if loaded := load_videos_and_images(messages, _patch_size(processor)):
        return show_videos(processor, messages, *loaded, options)
    return Media(messages, [load_image(part, processor) for part in image_parts(messages)], [], dict(options))


def blank_media(processor: Any, messages: list[dict], options: Mapping[str, Any]) -> Media:
    """`load_media` without the pixels, and without decoding them where that is possible."""
    images = [Image.new("1", _size(part, processor)[::-1]) for part in image_parts(messages)]
    videos = [load_video(part, _patch_size(processor), blank=True) for part in video_parts(messages)]
    return (
        show_videos(processor, messages, images, videos, options)
        if videos
        else Media(messages, images, [], dict(options))
    )


def load_videos_and_images(messages: list[dict], patch_size: int) -> tuple[list[Image.Image], list[Video]] | None:
    """The images and the videos, or None for a prompt without a video."""
    from qwen_vl_utils import fetch_image

    videos = [load_video(part, patch_size) for part in video_parts(messages)]
    return ([fetch_image(part, patch_size) for part in image_parts(messages)], videos) if videos else None


def show_videos(
    processor: Any, messages: list[dict], images: Sequence[Any], videos: Sequence[Any], options: Mapping[str, Any]
) -> Media:
    family = family_of(processor.config)
    if not family.takes_videos(processor.config):
        raise UserError(
            f"{family.name} (model type '{processor.config.model_type}') takes no videos here. Use Qwen2-VL, "
            "Qwen2.5-VL, Qwen3-VL, SmolVLM2 or LLaVA-OneVision, or leave out the rows with a video."
        )
    if sampling := _FRAME_SAMPLING & options.keys():
        raise UserError(
            f"The processor option {min(sampling)} has no effect, since a video's frames are already sampled. Drop it, "
            "and give `prepare` --video-fps or --video-max-frames."
        )
    return family.show_videos(
        processor, Media(messages, list(images), [Video(*loaded) for loaded in videos], dict(options))
    )


def image_parts(messages: list[dict]) -> list[dict[str, Any]]:
    return _parts(messages, "image")


def video_parts(messages: list[dict]) -> list[dict[str, Any]]:
    return _parts(messages, "video")


def _parts(messages: list[dict], kind: str) -> list[dict[str, Any]]:
    parts = (part for message in messages if isinstance(message["content"], list) for part in message["content"])
    return [part for part in parts if part["type"] == kind]


def without_media(messages: list[dict]) -> list[dict]:
    return [
        turn | {"content": [part for part in turn["content"] if part["type"] == "text"]}
        if isinstance(turn["content"], list)
        else turn
        for turn in messages
    ]


def prompt_text(messages: list[dict]) -> str:
    contents = (message["content"] for message in messages)
    return "\n\n".join(
        content if isinstance(content, str) else "".join(part.get("text") or "" for part in content)
        for content in contents
    )


def load_image(part: dict, processor: Any) -> Any:
    """veRL resizes each image with qwen_vl_utils before the processor sees it, for every family."""
    from qwen_vl_utils import fetch_image

    return fetch_image(part, _patch_size(processor))


def _size(part: dict, processor: Any) -> tuple[int, int]:
    """Height and width of `load_image`, without decoding the image where that is possible."""
    from qwen_vl_utils import smart_resize

    if hasattr(part.get("image"), "height") and part.keys() <= {"type", "image", "bytes", "path"}:
        return smart_resize(part["image"].height, part["image"].width, factor=2 * _patch_size(processor))
    image = load_image(part, processor)
    return image.height, image.width


def _patch_size(processor: Any) -> int:
    return getattr(processor.image_processor, "patch_size", 14)
