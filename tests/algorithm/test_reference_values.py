"""The three public functions against the authors' released code, and against the equations written out."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from verl_pepo import token_advantages, token_weights, visual_similarity

# Small inputs, with what the PEPO authors' released code returns for them in float64.
VECTORS = [json.loads(line) for line in Path(__file__).with_name("method-vectors.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: case["name"])
def test_the_authors_outputs(case):
    start, mask = case["prompt_length"], torch.tensor(case["response_mask"])
    want = {name: torch.tensor(values) for name, values in case["expected"].items()}

    similarity = visual_similarity(
        torch.tensor(case["hidden_states"]),
        torch.tensor(case["vision_mask"]),
        torch.nn.functional.pad(mask, (start, 0)),
        measure=case["measure"],
    )[:, start:]
    entropy = torch.distributions.Categorical(logits=torch.tensor(case["logits"])[:, start - 1 : -1]).entropy()
    weights = token_weights(similarity, entropy, mask, alpha=case["alpha"], temperature=case["temperature"])

    assert_close(similarity, want["similarity"], atol=1e-5, rtol=0)
    assert_close(weights, want["weights"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("measure", ["cosine", "l1", "l2"])
@pytest.mark.parametrize("seed", range(5))
def test_the_papers_equations(measure, seed):
    torch.manual_seed(seed)
    layers, entropy = torch.randn(3, 1, 20, 8) + torch.randn(8), torch.rand(1, 20)
    images, response = [1, 2, 3, 7], list(range(10, 17))
    vision_mask, mask = (torch.isin(torch.arange(20), torch.tensor(at))[None] for at in (images, response))

    similarity = visual_similarity(layers, vision_mask, mask, measure=measure)
    weights = token_weights(similarity, entropy, mask, alpha=0.7, temperature=1.3)
    advantages = token_advantages(torch.tensor([-2.0]), weights, mask, strength=0.4)

    want_similarity = plain.similarity(layers[:, 0], images, response, measure)
    want_weights = plain.weights(want_similarity, entropy[mask].tolist(), alpha=0.7, temperature=1.3)
    assert similarity[mask].tolist() == pytest.approx(want_similarity, abs=1e-5)
    assert weights[mask].tolist() == pytest.approx(want_weights, abs=1e-4)
    assert advantages[mask].tolist() == pytest.approx([(0.6 + 0.4 * w) * -2 for w in want_weights], abs=1e-4)


VS, ENTROPY = [0.1, 0.5, -0.2, 0.3], [2.0, 0.1, 0.7, 1.0]


@pytest.mark.parametrize(
    ("options", "scores"),
    [
        ({"fusion": "perception_only"}, VS),
        ({"alpha": 0}, VS),
        ({"fusion": "exploration_only"}, plain.minmax(ENTROPY)),
        ({"fusion": "additive"}, [a + b for a, b in zip(plain.minmax(VS), plain.minmax(ENTROPY), strict=True)]),
        (
            {"minmax": False, "alpha": 1},
            ((1 + torch.tanh(torch.tensor([2.1, 0.6, 0.5, 1.3]) - 1.125)) * torch.tensor(VS)).tolist(),
        ),
    ],
)
def test_the_ablations(options, scores):
    weights = token_weights(torch.tensor([VS]), torch.tensor([ENTROPY]), torch.ones(1, 4), **options)
    assert weights[0].tolist() == pytest.approx(plain.scaled_softmax(scores), abs=1e-6)


def test_the_public_functions_need_only_torch():
    code = "import sys; from verl_pepo import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded and not loaded & {"verl", "ray", "transformers", "hydra"}
