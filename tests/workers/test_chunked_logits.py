"""The chunked output layer against whole logits in float64."""

from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

from tests.memory import peak_bytes
from verl_pepo.workers.savings import chunked_logits
from verl_pepo.workers.savings.chunked_logits import ChunkedHead, Targets

TOKENS, WIDTH, WORDS = 37, 16, 1000


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setitem(chunked_logits.CHUNK_LOGITS, "cpu", TOKENS * 128)


def chunked(layer, states, targets):
    ChunkedHead(layer).targets = targets
    return layer(states)


def whole(layer, states, targets):
    log_probs = (layer(states) / targets.temperature[:, None]).log_softmax(-1)
    return log_probs.gather(1, targets.labels[:, None])[:, 0], -(log_probs.exp() * log_probs).sum(1)


def results(score, dtype, used, scale=1.0, bias=False):
    """The log-probs, the entropy, and the gradients of a weighted sum of those that are `used`."""
    torch.manual_seed(0)
    layer = deepcopy(torch.nn.Linear(WIDTH, WORDS, bias=bias)).bfloat16().to(dtype)
    states = (scale * torch.randn(TOKENS, WIDTH)).bfloat16().to(dtype).requires_grad_()
    labels = torch.cat([torch.tensor([0, 127, 128, WORDS - 1]), torch.randint(WORDS, (TOKENS - 4,))])
    scores, upstream = score(layer, states, Targets(labels, torch.rand(TOKENS) + 0.5, True)), torch.randn(2, TOKENS)
    loss = sum((scores[index] * upstream[index]).sum() for index in used)
    return [value.double() for value in (*scores, *torch.autograd.grad(loss, [states, *layer.parameters()]))]


@pytest.mark.parametrize("used", [(0,), (1,), (0, 1)], ids=["log-probs", "entropy", "both"])
@pytest.mark.parametrize(("scale", "bias"), [(1, False), (1, True), (60, False)])
def test_values_and_gradients_are_those_of_whole_logits(used, scale, bias):
    found, exact = results(chunked, torch.float32, used, scale, bias), results(whole, torch.float64, used, scale, bias)
    assert_close(found, exact, atol=2e-5 * scale, rtol=1e-4)


def test_in_bfloat16_it_is_within_that_precision():
    for found, exact in zip(
        results(chunked, torch.bfloat16, (0, 1)), results(whole, torch.float64, (0, 1)), strict=True
    ):
        assert (found - exact).norm() < 0.01 * exact.norm()


def test_ten_times_the_vocabulary_takes_little_more_memory():
    def peak(words):
        layer, states = torch.nn.Linear(WIDTH, words, bias=False).requires_grad_(False), torch.randn(TOKENS, WIDTH)
        targets = Targets(torch.zeros(TOKENS, dtype=torch.long), torch.ones(TOKENS), True)
        return peak_bytes(lambda: sum(chunked(layer, states.requires_grad_(), targets)).sum().backward())

    assert peak(4000) < 2 * peak(400) < TOKENS * 4000 * 4 / 4
