"""The paper's equations, literally, on a plain Hugging Face forward. Shares no code with the package."""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import torch


def similarity(layers, image_positions, response_positions, measure="cosine"):
    """layers: [S, D] each. All pairs of a token and an image token before it, in float64."""
    compare = {
        "cosine": lambda h, v: (v @ h) / (h.norm() * v.norm(dim=1)),
        "l1": lambda h, v: -(v - h).abs().sum(1),
        "l2": lambda h, v: -(v - h).square().sum(1).sqrt(),
        "centroid": lambda h, v: (v.mean(0) @ h) / (h.norm() * v.mean(0).norm()),
    }[measure]
    layers = [layer.detach().double() for layer in layers]

    def of(t):
        before = [at for at in image_positions if at < t]
        return sum(float(compare(layer[t], layer[before]).mean()) for layer in layers) / len(layers) if before else 0.0

    return [of(t) for t in response_positions]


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


def pixels_in(inputs):
    """The images' and videos' part of a processor's output."""
    names = "pixel_values", "image_grid_thw", "pixel_attention_mask", "image_sizes", "batch_num_images"
    names += "pixel_values_videos", "video_grid_thw", "second_per_grid_ts"
    return {name: inputs[name] for name in names if name in inputs}


def qwen_positions(config, token_ids, pixels):
    """[3, 1, S], as the papers of Qwen2-VL and Qwen2.5-VL define them. Transformers 5.9 is wrong for videos."""
    grids = {config.image_token_id: "image_grid_thw", config.video_token_id: "video_grid_thw"}
    grids = {token: pixels[name].tolist() for token, name in grids.items() if name in pixels}
    seconds = [Fraction(float(own)).limit_denominator(1000) for own in pixels.get("second_per_grid_ts", [])]
    found = []
    while len(found) < len(token_ids):
        token, start = token_ids[len(found)], max(map(max, found), default=-1) + 1
        if token not in grids:
            found.append((start,) * 3)
            continue
        slices, height, width = grids[token].pop(0)
        step = (
            seconds.pop(0) * config.vision_config.tokens_per_second if seconds and token == config.video_token_id else 1
        )
        for t, row, column in product(range(slices), range(height // 2), range(width // 2)):
            found.append((start + math.floor(t * step), start + row, start + column))
    return torch.tensor(found).T.unsqueeze(1)


def outputs(model, token_ids, pixels):
    """Of one unpadded sequence, with the type ids that the model's processor would add."""
    ids = torch.tensor([token_ids])
    is_image = (ids == model.config.image_token_id).int()
    kinds = {"mm_token_type_ids": is_image} if "image_grid_thw" in pixels else {}
    if "video_grid_thw" in pixels:
        kinds = {"mm_token_type_ids": is_image + 2 * (ids == model.config.video_token_id)}
        if model.config.model_type != "qwen3_vl":
            kinds["position_ids"] = qwen_positions(model.config, token_ids, pixels)
    if model.config.model_type == "gemma3":
        kinds = {"token_type_ids": is_image}
    model.model.rope_deltas = None
    return model(input_ids=ids, **pixels, **kinds, output_hidden_states=True, use_cache=False)


def forward(model, prompt_ids, response_ids, pixels, layers=slice(1, None), measure="cosine"):
    out = outputs(model, prompt_ids + response_ids, pixels)
    visual = model.config.image_token_id, getattr(model.config, "video_token_id", None)
    images = [at for at, token in enumerate(prompt_ids + response_ids) if token in visual]
    if hasattr(model.model, "image_newline"):
        images = [at for at in images if not torch.equal(out.hidden_states[0][0, at], model.model.image_newline)]
    response = range(len(prompt_ids), len(prompt_ids) + len(response_ids))
    vs = similarity([layer[0] for layer in out.hidden_states[layers]], images, response, measure)
    log_probs = out.logits[0, len(prompt_ids) - 1 : -1].log_softmax(-1)
    entropy = -(log_probs.exp() * log_probs).sum(-1).detach()
    return Signals(torch.tensor(vs), entropy, log_probs[range(len(response_ids)), response_ids])
