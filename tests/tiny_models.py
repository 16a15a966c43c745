"""A tiny random checkpoint of each family, with the real architecture and processor."""

import json
from pathlib import Path

import torch
import transformers as hf

from verl_pepo.demo import model as demo

FAMILIES = ("qwen2_5_vl", "qwen3_vl", "internvl")
N_LAYERS = 3


def save_tiny(family, folder):
    model, processor = {"qwen2_5_vl": _qwen2_5_vl, "qwen3_vl": _qwen3_vl, "internvl": _internvl}[family]()
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    if family == "internvl":  # as in the published checkpoints, which Transformers 4 wrote
        config = json.loads(Path(folder, "config.json").read_text())
        del config["tie_word_embeddings"]
        Path(folder, "config.json").write_text(json.dumps(config))
    return folder


def load(folder, **kwargs):
    model = hf.AutoModelForImageTextToText.from_pretrained(folder, dtype=torch.float32, **kwargs)
    return model.eval(), hf.AutoProcessor.from_pretrained(folder)


def _text_config(tokenizer):
    return {
        "vocab_size": len(tokenizer) + 3,  # real checkpoints have rows without a token too
        "hidden_size": 128,
        "intermediate_size": 128,
        "num_hidden_layers": N_LAYERS,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "max_position_embeddings": 8192,
        "bos_token_id": None,
        "eos_token_id": tokenizer.eos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
    }


def _qwen2_5_vl():
    processor = demo.build_processor()
    return demo.build_model(processor, seed=0, n_layers=N_LAYERS), processor


def _qwen3_vl():
    tokenizer = demo.build_processor().tokenizer
    patches = {"patch_size": 16, "size": {"shortest_edge": 4 * 32 * 32, "longest_edge": 64 * 32 * 32}}
    processor = hf.Qwen3VLProcessor(
        hf.Qwen2VLImageProcessor(**patches),
        tokenizer,
        hf.Qwen3VLVideoProcessor(**patches),
        chat_template=tokenizer.chat_template,
    )
    rope = {"rope_type": "default", "rope_theta": 1e6, "mrope_section": [12, 10, 10], "mrope_interleaved": True}
    config = hf.Qwen3VLConfig(
        text_config=_text_config(tokenizer) | {"head_dim": 64, "rope_parameters": rope},
        vision_config={
            "depth": 2,
            "hidden_size": 64,
            "intermediate_size": 64,
            "num_heads": 2,
            "out_hidden_size": 128,
            "num_position_embeddings": 64,
            "deepstack_visual_indexes": [0],
        },
        image_token_id=processor.image_token_id,
        video_token_id=processor.video_token_id,
        vision_start_token_id=processor.vision_start_token_id,
        vision_end_token_id=processor.vision_end_token_id,
        tie_word_embeddings=True,
    )
    torch.manual_seed(0)
    return hf.Qwen3VLForConditionalGeneration(config), processor


def _internvl():
    tokens = {
        "start_image_token": "<img>",
        "end_image_token": "</img>",
        "context_image_token": "<IMG_CONTEXT>",
    }
    tokenizer = demo.byte_tokenizer(list(tokens.values()), extra_special_tokens=tokens)
    # The published tokenizer's last token is one more than the model has.
    vocab_size = len(tokenizer)
    tokenizer.add_tokens(["<video>"], special_tokens=True)
    tokenizer._set_model_specific_special_tokens({"video_token": "<video>"})
    tokenizer.chat_template = demo.chat_template("<IMG_CONTEXT>\n")
    tile = {"height": 56, "width": 56}
    processor = hf.InternVLProcessor(
        hf.GotOcr2ImageProcessor(size=tile),
        tokenizer,
        hf.InternVLVideoProcessor(size=tile),
        image_seq_length=4,
        chat_template=tokenizer.chat_template,
    )
    config = hf.InternVLConfig(
        text_config=_text_config(tokenizer)
        | {"vocab_size": vocab_size, "model_type": "qwen2", "architectures": ["Qwen2ForCausalLM"]},
        vision_config={
            "num_hidden_layers": 2,
            "hidden_size": 64,
            "intermediate_size": 64,
            "num_attention_heads": 2,
            "image_size": [56, 56],
        },
        image_token_id=processor.image_token_id,
        image_seq_length=4,
        tie_word_embeddings=False,
    )
    torch.manual_seed(0)
    return hf.InternVLForConditionalGeneration(config), processor
