"""What VS and the gate may ask of a device: little memory, no waiting for results, and no work per sample."""

from functools import partial

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.memory import peak_bytes
from verl_pepo import token_weights, visual_similarity
from verl_pepo.algorithm.similarity import SimilarityMeter
from verl_pepo.algorithm.tokens import TokenSet

# Each of these makes the host wait for a GPU.
WAITS = {"item", "tolist", "numpy", "cpu", "nonzero", "masked_select", "__bool__", "__int__", "__index__", "__float__"}


def batch(rows, tokens):
    is_image = (torch.arange(tokens) < tokens // 2).expand(rows, tokens)
    return torch.randn(rows, tokens, 256).bfloat16(), is_image, ~is_image


@pytest.mark.parametrize("rows", [1, 4])
def test_the_extra_memory_is_under_one_layer_at_any_depth(rows):
    layer, *masks = batch(rows, 512)
    shallow, deep = (peak_bytes(partial(visual_similarity, [layer] * depth, *masks)) for depth in (2, 12))
    assert layer.nbytes / 100 < shallow == deep < layer.nbytes


def calls_for_a_layer(rows, tokens, measure="cosine"):
    layer, *masks = batch(rows, tokens)
    meter, calls = SimilarityMeter(*map(TokenSet.from_mask, masks), rows, measure), []

    class Recorder(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            calls.append(function.__name__)
            return function(*args, **kwargs or {})

    with Recorder():
        meter.add_layer(layer)
    return calls


def test_a_layer_never_waits_for_the_device():
    assert not WAITS & set(calls_for_a_layer(4, 128))
    assert WAITS & set(calls_for_a_layer(4, 128, "l2"))


def test_a_layer_takes_as_many_calls_for_32_samples_as_for_8():
    assert len(calls_for_a_layer(32, 32)) == len(calls_for_a_layer(8, 128))


def test_the_gate_needs_little_memory_beside_its_result():
    similarity, entropy = torch.rand(2, 4096, 1024)
    mask = torch.ones_like(similarity, dtype=torch.bool)
    assert peak_bytes(partial(token_weights, similarity, entropy, mask)) < 1.5 * similarity.nbytes
