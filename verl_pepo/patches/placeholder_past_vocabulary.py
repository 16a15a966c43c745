"""veRL bans the picture and video placeholders by writing to their logits, without a check that they have any.

InternVL3's tokenizer has a video placeholder past the end of the model's vocabulary.
"""

from typing import Any


def apply(vllm_server: Any) -> None:
    original = vllm_server.get_vision_placeholder_token_ids

    def within_vocabulary(processor: Any) -> list[int]:
        return [token for token in original(processor) if token < processor.config.get_text_config().vocab_size]

    vllm_server.get_vision_placeholder_token_ids = within_vocabulary
