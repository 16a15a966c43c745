"""Tiny checkpoints that Megatron can split: four layers, and heads for two ranks."""

import torch
import transformers as hf

N_LAYERS = 4


def save_splittable(source, folder):
    config = hf.AutoConfig.from_pretrained(source)
    text = config.text_config
    text.update({"num_hidden_layers": N_LAYERS, "num_attention_heads": 4, "num_key_value_heads": 2})
    text.update({"vocab_size": 384, "intermediate_size": 64})
    if config.model_type == "qwen2_5_vl":  # the bridge assumes the released models' heads, of size 128
        text.update({"hidden_size": 512, "layer_types": ["full_attention"] * N_LAYERS})
        text.rope_parameters["mrope_section"] = [16, 24, 24]
        config.vision_config.out_hidden_size = 512
    config.tie_word_embeddings = True  # as in the shipped models: the first and last stages then share a weight
    torch.manual_seed(0)
    model = hf.AutoModelForImageTextToText.from_config(config)
    for name, weight in model.named_parameters():
        if "norm" in name and name.endswith("weight"):  # with weights of 1, a cosine could not see the final norm
            torch.nn.init.uniform_(weight, 0.5, 1.5)
    model.save_pretrained(folder)
    hf.AutoProcessor.from_pretrained(source).save_pretrained(folder)
    return folder
