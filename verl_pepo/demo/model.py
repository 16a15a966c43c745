"""A random Qwen2.5-VL of under a million parameters, with a byte-level tokenizer that takes any text."""

from typing import Any

import torch
from tokenizers.pre_tokenizers import ByteLevel
from transformers import (
    Qwen2_5_VLConfig,
    Qwen2_5_VLForConditionalGeneration,
    Qwen2_5_VLProcessor,
    Qwen2Tokenizer,
    Qwen2VLImageProcessor,
    Qwen2VLVideoProcessor,
)

from verl_pepo.demo.task import COLOURS

PIXELS_PER_TOKEN = 28 * 28
# Ordinary tokens, so that they survive decoding. They keep the responses short.
_WORDS = ["<think>", "</think>", "<answer>", "</answer>", "I see ", *COLOURS]
_QWEN_VISION_TOKENS = ["<|vision_start|>", "<|vision_end|>", "<|image_pad|>", "<|video_pad|>"]


def chat_template(image: str, video: str = "") -> str:
    """ChatML, with `image` where a message has an image, and `video` where it has a video."""
    return (
        "{% for message in messages %}<|im_start|>{{ message.role }}\n"
        "{% if message.content is string %}{{ message.content }}{% else %}{% for part in message.content %}"
        "{% if part.type == 'image' %}"
        + image
        + "{% elif part.type == 'video' %}"
        + video
        + "{% else %}{{ part.text }}{% endif %}"
        "{% endfor %}{% endif %}<|im_end|>\n{% endfor %}"
        "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
    )


def byte_tokenizer(special_tokens: list[str], filler: int = 0, **kwargs: Any) -> Any:
    """`filler` adds so many tokens that decode, and that no text is encoded as."""
    symbols = [*sorted(ByteLevel.alphabet()), *(f"Ġw{number}" for number in range(filler))]
    vocab = {symbol: index for index, symbol in enumerate(symbols)}
    tokenizer = Qwen2Tokenizer(vocab=vocab, merges=[], eos_token="<|im_end|>", **kwargs)
    tokenizer.add_tokens(["<|im_start|>", *special_tokens], special_tokens=True)
    tokenizer.add_tokens(_WORDS)
    return tokenizer


def build_processor(filler: int = 0) -> Any:
    tokenizer = byte_tokenizer(_QWEN_VISION_TOKENS, filler)
    tokenizer.chat_template = chat_template(
        *(f"<|vision_start|><|{kind}_pad|><|vision_end|>" for kind in ("image", "video"))
    )
    size = {"shortest_edge": 4 * PIXELS_PER_TOKEN, "longest_edge": 64 * PIXELS_PER_TOKEN}
    return Qwen2_5_VLProcessor(
        Qwen2VLImageProcessor(size=size),
        tokenizer,
        Qwen2VLVideoProcessor(size=dict(size)),
        chat_template=tokenizer.chat_template,
    )


def build_model(processor: Any, seed: int, n_layers: int = 2) -> Any:
    tokenizer = processor.tokenizer
    start, end, image, video = tokenizer.convert_tokens_to_ids(_QWEN_VISION_TOKENS)
    config = Qwen2_5_VLConfig(
        text_config={
            "vocab_size": len(tokenizer),
            "hidden_size": 128,
            "intermediate_size": 256,
            "num_hidden_layers": n_layers,
            "num_attention_heads": 2,  # heads of 64, a size that vLLM's CPU attention supports
            "num_key_value_heads": 2,
            "max_position_embeddings": 8192,
            "rope_parameters": {"rope_type": "default", "rope_theta": 1e6, "mrope_section": [8, 12, 12]},
            "bos_token_id": None,
            "eos_token_id": tokenizer.eos_token_id,
            "pad_token_id": tokenizer.pad_token_id,
        },
        vision_config={
            "depth": 2,
            "hidden_size": 64,
            "intermediate_size": 128,
            "num_heads": 2,
            "out_hidden_size": 128,
            "fullatt_block_indexes": [1],
        },
        image_token_id=image,
        video_token_id=video,
        vision_start_token_id=start,
        vision_end_token_id=end,
    )
    torch.manual_seed(seed)
    return Qwen2_5_VLForConditionalGeneration(config)
