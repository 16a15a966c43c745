"""What a family declares of its attention."""

import pytest
import torch
from transformers import AutoConfig, DynamicCache

from tests.tiny_models import load
from verl_pepo.models import families, family_of


@pytest.mark.parametrize(
    ("model_type", "layer_types", "obstacle", "layers_with_keys"),
    [
        ("qwen2_5_vl", None, None, 2),
        ("qwen2_5_vl", ["full_attention", "full_attention"], None, 2),
        ("qwen2_5_vl", ["full_attention", "sliding_attention"], "sliding-window attention", 2),
        ("qwen2_5_vl", ["linear_attention", "full_attention"], "layers of the type linear_attention", 1),
        ("qwen2_5_vl", ["unheard_of", "full_attention"], "layers of the type unheard_of", 2),
        ("gemma3", ["full_attention", "sliding_attention"], "image tokens that attend both ways", 2),
    ],
)
def test_the_layer_types_decide_on_sharing_and_the_cache(model_type, layer_types, obstacle, layers_with_keys):
    family, config = families()[model_type], AutoConfig.for_model(model_type)
    sizes = {"num_hidden_layers": 2, "num_key_value_heads": 3, "head_dim": 5}
    config.text_config.update({"layer_types": layer_types, **sizes})
    assert family.obstacle_to_sharing(config) == obstacle
    assert family.cache_values_per_token(config) == layers_with_keys * 2 * 3 * 5


def test_the_declared_cache_is_what_the_decoder_keeps(tiny):
    model, _ = load(tiny())
    family, cache = family_of(model.config), DynamicCache()
    family.decoder(model)(input_ids=torch.tensor([[1]]), past_key_values=cache, use_cache=True)
    kept = sum(layer.keys.numel() + layer.values.numel() for layer in cache.layers)
    assert family.cache_values_per_token(model.config) == kept
