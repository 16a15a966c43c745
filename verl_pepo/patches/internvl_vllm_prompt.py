"""vLLM expands each picture's placeholder itself, and veRL undoes its own expansion for Qwen's models only.

InternVL's <img>, run of placeholders and </img> must go back to the single placeholder as well.
"""

from typing import Any


def apply(vllm_server: Any) -> None:
    original = vllm_server.qwen2_5_vl_dedup_image_tokens

    def collapse(prompt_ids: list[int], processor: Any) -> list[int]:
        if type(processor).__name__ != "InternVLProcessor":
            return original(prompt_ids, processor)
        placeholder = processor.image_token_id
        collapsed: list[int] = []
        for previous, token in zip([None, *prompt_ids], prompt_ids, strict=False):
            if token == placeholder and previous == processor.start_image_token_id:
                collapsed[-1] = placeholder
            elif previous != placeholder or token not in (placeholder, processor.end_image_token_id):
                collapsed.append(token)
        return collapsed

    vllm_server.qwen2_5_vl_dedup_image_tokens = collapse
