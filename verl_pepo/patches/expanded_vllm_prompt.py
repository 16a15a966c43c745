"""vLLM expands each image's and video's placeholder token itself. veRL undoes its own expansion for Qwen's models
only, and leaves Qwen3-VL a placeholder for each pair of frames.

Where adjacent images have nothing between them, only their sizes tell them apart. veRL's function for Qwen gets the
processor but not the images, so we note the one there and act where the prompt is joined with the others.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

_processor: ContextVar[Any] = ContextVar("processor")


def apply(vllm_server: Any, collapse: Callable[..., list[int]]) -> None:
    """`collapse` takes the processor and a prompt with its images, videos and options, and leaves one token each."""
    prompt_class = vllm_server.TokensPrompt

    def note_processor(prompt_ids: list[int], processor: Any) -> list[int]:
        _processor.set(processor)
        return prompt_ids

    def prompt(prompt_token_ids: list[int], multi_modal_data: dict[str, Any], **more: Any) -> Any:
        images, videos = multi_modal_data.get("image") or [], multi_modal_data.get("video") or []
        if images or videos:
            options = more.get("mm_processor_kwargs") or {}
            prompt_token_ids = collapse(_processor.get(), prompt_token_ids, images, videos, options)
        return prompt_class(prompt_token_ids=prompt_token_ids, multi_modal_data=multi_modal_data, **more)

    vllm_server.qwen2_5_vl_dedup_image_tokens, vllm_server.TokensPrompt = note_processor, prompt
