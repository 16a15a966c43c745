"""Qwen3-VL's video begins with a time in words, which vLLM tokenizes apart from the text before it.

Transformers tokenizes them together, so after a space or a punctuation mark the rollout would read other tokens than
the actor. Our prompts for vLLM keep that first time as text, and here vLLM leaves it out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any


def apply(qwen3_vl: Any) -> None:
    processing = qwen3_vl.Qwen3VLMultiModalProcessor
    original = processing._get_prompt_updates

    def from_first_frame(info: Any, replacement: Callable[[int], Any], index: int) -> Any:
        if info.ctx.get_mm_config().video_pruning_rate:
            raise ValueError("vLLM's video_pruning_rate would drop tokens that the model was trained with. Remove it.")
        config, tokens = info.get_hf_config(), replacement(index).full
        start = tokens.index(config.vision_start_token_id)
        return qwen3_vl.PromptUpdateDetails.select_token_id(tokens[start:], config.video_token_id)

    def get_prompt_updates(self: Any, *args: Any, **kwargs: Any) -> list[Any]:
        image, video = original(self, *args, **kwargs)
        return [image, replace(video, replacement=partial(from_first_frame, self.info, video.replacement))]

    processing._get_prompt_updates = get_prompt_updates
