"""veRL bans the image and video placeholders by writing to their logits, without a check that they have any.

InternVL3's tokenizer has a video placeholder past the end of the model's vocabulary. SmolVLM2's has none, and the
unknown token would be banned in its place.
"""

from typing import Any


def apply(vllm_server: Any) -> None:
    original = vllm_server.get_vision_placeholder_token_ids

    def within_vocabulary(processor: Any) -> list[int]:
        size, unknown = processor.config.get_text_config().vocab_size, processor.tokenizer.unk_token_id
        return [token for token in original(processor) if token < size and token != unknown]

    vllm_server.get_vision_placeholder_token_ids = within_vocabulary
