"""The caches of tensors count all that they keep alive."""

import torch

from tests.tiny_models import load
from tests.videos import noise
from verl_pepo.digests import TensorCache
from verl_pepo.models import family_of, features


def test_a_view_counts_as_the_whole_tensor_and_an_entry_over_the_budget_displaces_nothing():
    cache = TensorCache(100_000)
    cache[b"small"] = {"levels": [torch.zeros(10)]}
    cache[b"view"] = {"levels": [torch.zeros(100_000)[:10]]}
    assert list(cache) == [b"small"]


def test_empty_entries_do_not_pile_up():
    cache = TensorCache(100_000)
    cache.update({str(at).encode(): [] for at in range(1000)})
    assert 0 < len(cache) < 100


def test_the_encoder_keeps_the_latest_features_that_fit(tiny, monkeypatch):
    monkeypatch.setattr(features, "_KEPT_BYTES", 20_000)
    model, processor = load(tiny())
    encoder = features.ImageEncoder(family_of(model.config), model, processor)
    small, large = [noise(seed, 56, 56) for seed in range(5)], noise(0, 224, 224)
    first, *_, last = (encoder([image], {}) for image in small)
    assert encoder([large], {}).features[0].nbytes > 20_000
    assert encoder(small[:1], {}).features is not first.features
    encoder._processor = None  # a known image needs neither the processor nor the tower
    assert encoder(small[-1:], {}).features is last.features
