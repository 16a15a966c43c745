"""The report's numbers against the paper's equations on a plain Hugging Face forward."""

from functools import cache

import pytest
import torch
from PIL import Image

from tests import plain
from tests.analysis.helpers import analyze, columns, near, rows, settings
from tests.evaluation.helpers import image, prepared, run
from tests.methods import reference
from tests.methods.test_own_file import EXAMPLE
from tests.tiny_models import FAMILIES, load
from verl_pepo.analysis.probe import Probe
from verl_pepo.checkpoints.model import Model
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.evaluation.questions import read_items
from verl_pepo.methods import Similarity
from verl_pepo.methods.running import Pass
from verl_pepo.sampling import Sampled
from verl_pepo.sampling.generation import Generator
from verl_pepo.sampling.prompts import Prompter

SIDE = 448  # which no family's first resizing changes
IMAGES = {"one": [image(SIDE, SIDE)], "none": [], "two": [image(SIDE, SIDE, 1), image(SIDE, SIDE, 2)]}
QUESTION = "What is it?"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    questions = [Row(name, "<image>" * len(images) + QUESTION, images, "1") for name, images in IMAGES.items()]
    return prepared(tmp_path_factory.mktemp("data") / "test.parquet", questions)


@cache
def loaded(folder):
    return load(folder)


def prompt(folder, images):
    processor = loaded(folder)[1]
    parts = [*({"type": "image"} for _ in images), {"type": "text", "text": QUESTION}]
    text = processor.apply_chat_template([{"role": "user", "content": parts}], add_generation_prompt=True)
    inputs = processor(text=[text], images=images or None, add_special_tokens=False, return_tensors="pt")
    return inputs["input_ids"][0].tolist(), plain.pixels_in(inputs)


def plain_signals(folder, images, response, **options):
    prompt_ids, pixels = prompt(folder, images)
    return plain.forward(loaded(folder)[0], prompt_ids, response, pixels, **options)


@torch.no_grad()
def response_states(folder, images, response):
    """[L, T, D]."""
    model, (prompt_ids, pixels) = loaded(folder)[0], prompt(folder, images)
    layers = plain.outputs(model, prompt_ids + response, pixels).hidden_states
    return torch.cat(layers[1:])[:, len(prompt_ids) :]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_signal_equals_the_plain_formula(family, tiny, data, tmp_path):
    model = tiny(family)
    run(*analyze(model, data, tmp_path, "--samples", 2, "--max-tokens", 6))
    for name, sample in (("one", 0), ("one", 1), ("two", 1)):
        found, images = columns(tmp_path, name, sample), IMAGES[name]
        response = found["token_id"]
        expected = plain_signals(model, images, response)
        assert found["similarity"] == near(expected.similarity)
        assert found["entropy"] == near(expected.entropy)
        assert found["weight"] == near(plain.weights(expected.similarity.tolist(), expected.entropy.tolist()))
        moved = response_states(model, images, response) - response_states(model, [], response)
        assert found["shift"] == near(moved.square().sum(-1).sqrt().mean(0))

    response = columns(tmp_path, "one")["token_id"]
    layers = [plain_signals(model, IMAGES["one"], response, layers=slice(at, at + 1)) for at in range(4)]
    assert rows(tmp_path, "replies", id="one")[0]["vs_by_layer"] == near([each.similarity.mean() for each in layers])

    text_only = columns(tmp_path, "none")
    assert text_only["entropy"] == near(plain_signals(model, [], text_only["token_id"]).entropy)
    assert set(text_only["weight"]) == {1} and set(text_only["similarity"] + text_only["shift"]) == {None}
    assert sum(row["tokens"] for row in rows(tmp_path, "shift", ranked_by="entropy")) == sum(
        row["tokens"] for row in rows(tmp_path, "replies", has_picture=True)
    )


def test_the_pepo_options_take_effect(tiny, data, tmp_path):
    options = "alpha=0.9", "temperature=0.5", "measure=l2", "first_layer=0", "last_layer=2"
    overrides = [f"algorithm.pepo.{option}" for option in options]
    run(*analyze(tiny(), data, tmp_path, *overrides, "--samples", 1, "--max-tokens", 6, "--limit", 1))
    found = columns(tmp_path, "one")
    expected = plain_signals(tiny(), IMAGES["one"], found["token_id"], layers=slice(0, 3), measure="l2")
    assert found["similarity"] == near(expected.similarity)
    weights = plain.weights(expected.similarity.tolist(), expected.entropy.tolist(), alpha=0.9, temperature=0.5)
    assert found["weight"] == pytest.approx(weights, abs=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_bfloat16_agrees_and_only_response_positions_get_logits(family, tiny, data):
    model, response, logit_rows = load(tiny(family))[0].bfloat16(), list(range(40, 180)), []
    model.lm_head.register_forward_hook(lambda _, __, logits: logit_rows.append(len(logits)))
    prompter = Prompter(Model.find(str(tiny(family))))
    probe = Probe(Generator(model, prompter.processor), prompter, Similarity(), [Pass(None, {})], 1.0)
    (found,) = probe.measure(next(read_items(data, "custom")), [Sampled(response, False)])
    expected = plain_signals(tiny(family), IMAGES["one"], response)
    assert found.similarity == pytest.approx(expected.similarity.numpy(), abs=0.01)
    assert found.entropy == pytest.approx(expected.entropy.numpy(), abs=0.01)
    assert logit_rows == [128, 12]


def test_the_weights_of_another_method_on_request(tiny, data, tmp_path):
    options = "--samples", 2, "--max-tokens", 6, "--limit", 1
    run(*analyze(tiny(), data, tmp_path / "vgpo", "algorithm=vgpo", *options))
    tokens = [rows(tmp_path / "vgpo", "tokens", sample=sample) for sample in (0, 1)]
    layer = {"layers": slice(-1, None), "measure": "centroid"}
    found = [plain_signals(tiny(), IMAGES["one"], [row["token_id"] for row in own], **layer) for own in tokens]
    want = reference.vgpo_weights([signals.similarity.tolist() for signals in found], [0, 0])
    assert [[row["weight"] for row in own] for own in tokens] == [pytest.approx(own, abs=1e-3) for own in want]

    run(*analyze(tiny(), data, tmp_path / "own", f"algorithm.method={EXAMPLE}", *options))
    own = [row["token_id"] for row in rows(tmp_path / "own", "tokens", sample=0)]
    black = [Image.new("RGB", image.size) for image in IMAGES["one"]]
    gain = plain_signals(tiny(), IMAGES["one"], own).log_probs - plain_signals(tiny(), black, own).log_probs
    assert [row["weight"] for row in rows(tmp_path / "own", "tokens", sample=0)] == near(
        len(own) * gain.softmax(0).detach()
    )
    assert settings(tmp_path / "own")["method"] == {"name": str(EXAMPLE), "options": {"temperature": 1.0}}
