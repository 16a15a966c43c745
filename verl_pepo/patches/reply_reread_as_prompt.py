"""To get a finished row's pixel values, veRL decodes prompt and reply and hands the text to the processor again.

Decoding drops the placeholders, which InternVL's processor insists on, and a reply that spells one out as ordinary
text would be taken for a further picture. Only the pixel values are kept, so the placeholders alone will do as text.
"""

from typing import Any


def apply(agent_loop: Any) -> None:
    original = agent_loop.build_multimodal_processor_inputs

    def pixel_values(processor: Any, *, text: list[str], images: Any = None, **kwargs: Any) -> Any:
        if images and not kwargs.get("videos") and not kwargs.get("audio"):
            text = [processor.image_token * len(images)]
        return original(processor, text=text, images=images, **kwargs)

    agent_loop.build_multimodal_processor_inputs = pixel_values
