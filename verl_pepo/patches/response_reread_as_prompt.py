"""To get a finished row's pixel values, veRL decodes prompt and response and hands the text to the processor again.

Decoding drops the images' placeholder tokens, which most processors insist on, and a response that spells one out as
ordinary text would be taken for a further image. Only the pixel values are kept, so the placeholders will do as text.
"""

from collections.abc import Callable
from typing import Any


def apply(agent_loop: Any, placeholder_of: Callable[[Any], str]) -> None:
    """`placeholder_of` gives a processor's placeholder token for an image."""
    original = agent_loop.build_multimodal_processor_inputs

    def pixel_values(processor: Any, *, text: list[str], images: Any = None, **kwargs: Any) -> Any:
        if not kwargs.get("audio"):
            video_placeholders = "".join(processor.video_token for _ in kwargs.get("videos") or [])
            text = [placeholder_of(processor) * len(images or []) + video_placeholders + "."]
        return original(processor, text=text, images=images, **kwargs)

    agent_loop.build_multimodal_processor_inputs = pixel_values
