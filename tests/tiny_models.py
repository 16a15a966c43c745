"""A tiny random checkpoint of each family, with the real architecture and processor."""

import json
from pathlib import Path

import torch
import transformers as hf
from safetensors.torch import load_file, save_file

from verl_pepo.demo import model as demo

FAMILIES = ("qwen2_vl", "qwen2_5_vl", "qwen3_vl", "internvl", "idefics3", "smolvlm", "gemma3", "llava_onevision")
VIDEO_FAMILIES = ("qwen2_vl", "qwen2_5_vl", "qwen3_vl", "smolvlm", "llava_onevision")
N_LAYERS = 3
_TOWER = {"num_hidden_layers": 2, "hidden_size": 64, "intermediate_size": 64, "num_attention_heads": 2}


def save_tiny(family, folder):
    model, processor = globals()[f"_{family}"]()
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    if family in ("gemma3", "llava_onevision"):  # SigLIP's weights, under their published names
        weights = load_file(file := Path(folder, "model.safetensors"))
        renamed = {
            name.replace("vision_tower.", "vision_tower.vision_model."): value for name, value in weights.items()
        }
        save_file(renamed, file, {"format": "pt"})
    if family == "internvl":  # as in the published checkpoints, which Transformers 4 wrote
        config = json.loads(Path(folder, "config.json").read_text())
        del config["tie_word_embeddings"]
        Path(folder, "config.json").write_text(json.dumps(config))
    return folder


def load(folder, **kwargs):
    model = hf.AutoModelForImageTextToText.from_pretrained(folder, dtype=torch.float32, **kwargs)
    return model.eval(), hf.AutoProcessor.from_pretrained(folder)


def in_tower(name):
    """Whether the weight of this name is one that `freeze_vision_tower` freezes."""
    return not any(part in name for part in ("language_model", "text_model", "lm_head"))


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


def _qwen2_vl():
    newer = demo.build_processor()
    tokenizer = newer.tokenizer
    processor = hf.Qwen2VLProcessor(
        newer.image_processor, tokenizer, newer.video_processor, chat_template=newer.chat_template
    )
    rope = {"rope_type": "default", "rope_theta": 1e6, "mrope_section": [8, 12, 12]}
    config = hf.Qwen2VLConfig(
        text_config=_text_config(tokenizer) | {"rope_parameters": rope},
        vision_config={"depth": 2, "embed_dim": 64, "num_heads": 2, "mlp_ratio": 1, "hidden_size": 128},
        image_token_id=processor.image_token_id,
        video_token_id=processor.video_token_id,
        vision_start_token_id=tokenizer.convert_tokens_to_ids("<|vision_start|>"),
        vision_end_token_id=tokenizer.convert_tokens_to_ids("<|vision_end|>"),
    )
    torch.manual_seed(0)
    return hf.Qwen2VLForConditionalGeneration(config), processor


def _qwen2_5_vl():
    processor = demo.build_processor()
    return demo.build_model(processor, seed=0, n_layers=N_LAYERS), processor


def _qwen3_vl():
    tokenizer = demo.build_processor().tokenizer
    patches = {"patch_size": 16, "size": {"shortest_edge": 4 * 32 * 32, "longest_edge": 64 * 32 * 32}}
    processor = hf.Qwen3VLProcessor(
        hf.Qwen2VLImageProcessor(**patches),
        tokenizer,
        hf.Qwen3VLVideoProcessor(**patches | {"size": {"shortest_edge": 4 * 32 * 32, "longest_edge": 512 * 32 * 32}}),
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
        vision_config=_TOWER | {"image_size": [56, 56]},
        image_token_id=processor.image_token_id,
        image_seq_length=4,
        tie_word_embeddings=False,
    )
    torch.manual_seed(0)
    return hf.InternVLForConditionalGeneration(config), processor


def _idefics3(name="Idefics3", **more):
    grid = [f"<row_{row}_col_{column}>" for row in range(1, 7) for column in range(1, 7)]
    tokenizer = demo.byte_tokenizer(["<fake_token_around_image>", "<image>", "<global-img>", *grid])
    sizes = {"size": {"longest_edge": 96}, "max_image_size": {"longest_edge": 32}}
    processor = getattr(hf, f"{name}Processor")(
        getattr(hf, f"{name}ImageProcessor")(**sizes),
        tokenizer,
        image_seq_len=4,
        chat_template=demo.chat_template("<image>"),
        **more,
    )
    config = getattr(hf, f"{name}Config")(
        text_config=_text_config(tokenizer) | {"model_type": "llama"},
        vision_config=_TOWER | {"image_size": 32, "patch_size": 8},
        image_token_id=processor.image_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    torch.manual_seed(0)
    return getattr(hf, f"{name}ForConditionalGeneration")(config), processor


def _smolvlm():
    return _idefics3(
        "SmolVLM",
        video_processor=hf.SmolVLMVideoProcessor(size={"longest_edge": 32}, max_image_size={"longest_edge": 32}),
    )


def _gemma3():
    """As published: template and tokenizer both write <bos>, and a turn does not end with the tokenizer's <eos>."""
    tokens = {"boi_token": "<start_of_image>", "eoi_token": "<end_of_image>", "image_token": "<image_soft_token>"}
    tokenizer = demo.byte_tokenizer(["<bos>", "<eos>", *tokens.values()], extra_special_tokens=tokens)
    tokenizer.add_tokens(["\n", "\n\n", "\n\n\n", "\n\n\n\n"])
    stops = tokenizer.convert_tokens_to_ids(["<eos>", "<|im_end|>"])
    tokenizer.bos_token, tokenizer.eos_token, tokenizer.add_bos_token = "<bos>", "<eos>", True
    processor = hf.Gemma3Processor(
        hf.Gemma3ImageProcessor(size={"height": 56, "width": 56}),
        tokenizer,
        chat_template="{{ bos_token }}" + demo.chat_template("<start_of_image>"),
        image_seq_length=4,
    )
    windows = {"sliding_window": 16, "layer_types": ["sliding_attention", "full_attention", "sliding_attention"]}
    config = hf.Gemma3Config(
        text_config=_text_config(tokenizer) | windows | {"head_dim": 64, "query_pre_attn_scalar": 64},
        vision_config=_TOWER | {"image_size": 56, "patch_size": 14, "vision_use_head": False},
        mm_tokens_per_image=4,
        boi_token_index=tokenizer.boi_token_id,
        eoi_token_index=tokenizer.eoi_token_id,
        image_token_index=tokenizer.image_token_id,
    )
    torch.manual_seed(0)
    model = hf.Gemma3ForConditionalGeneration(config)
    torch.nn.init.normal_(model.model.multi_modal_projector.mm_input_projection_weight, std=0.02)  # it starts at 0
    model.generation_config.eos_token_id = stops
    return model, processor


def _llava_onevision():
    """As published, the template reads only lists of parts."""
    tokenizer = demo.byte_tokenizer(["<image>", "<video>"])
    grids = [[28 * rows, 28 * columns] for rows in (1, 2, 3) for columns in (1, 2, 3)]
    tile = {"height": 28, "width": 28}
    processor = hf.LlavaOnevisionProcessor(
        hf.LlavaOnevisionImageProcessor(size=tile, image_grid_pinpoints=grids),
        tokenizer,
        hf.LlavaOnevisionVideoProcessor(size=tile),
        num_image_tokens=4,
        vision_feature_select_strategy="full",
        chat_template=demo.chat_template("<image>", "<video>").replace("{{ message.content }}", ""),
    )
    config = hf.LlavaOnevisionConfig(
        text_config=_text_config(tokenizer) | {"model_type": "qwen2", "architectures": ["Qwen2ForCausalLM"]},
        vision_config=_TOWER
        | {"model_type": "siglip_vision_model", "image_size": 28, "patch_size": 14, "vision_use_head": False},
        image_token_index=processor.image_token_id,
        video_token_index=processor.video_token_id,
        image_grid_pinpoints=grids,
    )
    torch.manual_seed(0)
    return hf.LlavaOnevisionForConditionalGeneration(config), processor
