"""A random Qwen2.5-VL with the 3B model's proportions of tower, decoder and vocabulary, and prompts for it."""

import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from transformers import AutoModelForImageTextToText, Qwen2_5_VLConfig

from verl_pepo.demo.model import build_model, build_processor


@dataclass(frozen=True)
class Size:
    """Qwen2.5-VL-3B's, by default."""

    layers: int = 36
    width: int = 2048
    mlp: int = 11008
    heads: int = 16
    kv_heads: int = 2
    vocabulary: int = 151936
    tower_layers: int = 32
    tower_width: int = 1280
    tower_mlp: int = 3420
    tower_heads: int = 16


@dataclass(frozen=True)
class Shape:
    """Tokens. A prompt includes its image's."""

    image: int
    prompt: int
    response: int


GROUP = 8
FULL = Size()
# An eighth of the width and a third of the depth, so that each part has about 1/192 of its parameters.
SCALED = Size(12, 256, 1376, 8, 1, 6331, 11, 160, 428, 4)
WIDER = Size(12, 512, 2752, 8, 1, 12661, 11, 320, 855, 4)  # a quarter of the width
TINY = Size(4, 128, 688, 2, 1, 2048, 2, 32, 86, 2)  # for bfloat16, which most CPUs multiply slowly
TINY_SHAPE = Shape(16, 48, 24)
FULL_SHAPES = {"paper": Shape(256, 546, 273), "short prompt": Shape(64, 160, 640)}
# A quarter of the tokens.
SCALED_SHAPES = {"paper": Shape(64, 136, 68), "short prompt": Shape(16, 40, 160)}
_TEMPLATE_TOKENS = 21


def save_model(size: Size, folder: Path, dtype: torch.dtype = torch.float32, device: str = "cpu") -> Path:
    """A GPU draws the weights of the full size in a second, and a CPU in minutes."""
    # Every logit gets a token, so that a random model's responses decode.
    processor = build_processor(filler=size.vocabulary - len(build_processor().tokenizer))
    processor.image_processor.size["longest_edge"] = 1280 * 28 * 28
    config = build_model(processor, seed=0).config.to_dict()
    eighth = size.width // size.heads // 16
    del config["text_config"]["layer_types"]
    config["text_config"] |= {
        "num_hidden_layers": size.layers,
        "hidden_size": size.width,
        "intermediate_size": size.mlp,
        "num_attention_heads": size.heads,
        "num_key_value_heads": size.kv_heads,
    }
    config["text_config"]["rope_parameters"]["mrope_section"] = [2 * eighth, 3 * eighth, 3 * eighth]
    config["vision_config"] |= {
        "depth": size.tower_layers,
        "hidden_size": size.tower_width,
        "intermediate_size": size.tower_mlp,
        "num_heads": size.tower_heads,
        "out_hidden_size": size.width,
        "fullatt_block_indexes": list(range(7, size.tower_layers, 8)),
    }
    torch.manual_seed(0)
    with torch.device(device):
        tied = Qwen2_5_VLConfig(**config | {"tie_word_embeddings": True})
        model = AutoModelForImageTextToText.from_config(tied, dtype=dtype)
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return folder


def question(shape: Shape, rng: random.Random) -> tuple[Image.Image, str]:
    """An image of noise and random letters, which come to the shape's prompt length in the chat template."""
    side = round(shape.image**0.5) * 28
    pixels = np.random.default_rng(rng.getrandbits(32)).integers(0, 255, (side, side, 3), np.uint8)
    return Image.fromarray(pixels), "".join(rng.choices("abcxyz", k=shape.prompt - shape.image - _TEMPLATE_TOKENS))
