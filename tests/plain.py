"""The paper's equations, literally, on a plain Hugging Face forward. Shares no code with the package."""

import math
from dataclasses import dataclass

import torch


def similarity(layers, image_positions, response_positions, measure="cosine"):
    """layers: [S, D] each. All pairs, in float64."""
    compare = {
        "cosine": lambda h, v: (v @ h) / (h.norm() * v.norm(dim=1)),
        "l1": lambda h, v: -(v - h).abs().sum(1),
        "l2": lambda h, v: -(v - h).square().sum(1).sqrt(),
    }[measure]
    if not image_positions:
        return [0.0] * len(response_positions)
    layers = [layer.detach().double() for layer in layers]
    return [
        sum(float(compare(layer[t], layer[image_positions]).mean()) for layer in layers) / len(layers)
        for t in response_positions
    ]


def minmax(values):
    low, high = min(values), max(values)
    return [(value - low) / (high - low) if high > low else 0.0 for value in values]


def scaled_softmax(scores):
    exps = [math.exp(score - max(scores)) for score in scores]
    return [len(scores) * value / sum(exps) for value in exps]


def weights(vs, entropy, alpha=0.05, temperature=1.0):
    joint = [a + b for a, b in zip(minmax(vs), minmax(entropy), strict=True)]
    gate = [value - sum(joint) / len(joint) for value in joint]
    return scaled_softmax([(1 + alpha * math.tanh(g)) * s / temperature for g, s in zip(gate, vs, strict=True)])


@dataclass
class Signals:
    similarity: torch.Tensor
    entropy: torch.Tensor
    log_probs: torch.Tensor  # with gradient


def forward(model, prompt_ids, response_ids, pixels, layers=slice(1, None), measure="cosine"):
    """One unpadded sequence. `pixels` is the processor's pixel_values and image_grid_thw, or empty."""
    ids = torch.tensor([prompt_ids + response_ids])
    is_image = ids == model.config.image_token_id
    kinds = {"mm_token_type_ids": is_image.int()} if "image_grid_thw" in pixels else {}
    model.model.rope_deltas = None
    out = model(input_ids=ids, **pixels, **kinds, output_hidden_states=True, use_cache=False)
    images, response = is_image[0].nonzero().flatten().tolist(), range(len(prompt_ids), ids.shape[1])
    vs = similarity([layer[0] for layer in out.hidden_states[layers]], images, response, measure)
    log_probs = out.logits[0, len(prompt_ids) - 1 : -1].log_softmax(-1)
    entropy = -(log_probs.exp() * log_probs).sum(-1).detach()
    return Signals(torch.tensor(vs), entropy, log_probs[range(len(response_ids)), response_ids])
