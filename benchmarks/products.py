"""The matrix products that a step of `benchmarks.step` needs, and the rate at which this CPU multiplies."""

import torch
from torch import nn
from transformers import AutoConfig, AutoModelForImageTextToText

from benchmarks.timing import in_turns
from verl_pepo.patches import mkl_products


def peak_rate() -> float:
    """Returns the FLOPs a second in float32, through the faster of torch's own kernel and ours."""
    mkl_products.apply()
    matrix, result = torch.randn(2048, 2048), torch.empty(2048, 2048)
    calls = {"ours": lambda: matrix @ matrix.T, "torch's": lambda: torch.mm(matrix, matrix.T, out=result)}
    return 2 * len(matrix) ** 3 / min(map(min, in_turns(calls, 20).values()))


def in_step(smolvlm: str, prompts: int, group: int, prompt: float, response: int) -> dict[str, float]:
    """Returns each phase's FLOPs, with every image and prompt computed once. Nothing that is recomputed counts."""
    config = AutoConfig.from_pretrained(smolvlm)
    with torch.device("meta"):
        model = AutoModelForImageTextToText.from_config(config)
    vision, text = config.vision_config, config.text_config
    patches = (vision.image_size // vision.patch_size) ** 2
    tower = 2 * patches * _weights(model.model.vision_model) + _attention(vision, patches * patches)
    decoder = 2 * (prompt + group * response) * _weights(model.model.text_model)
    decoder += _attention(text, prompt**2 / 2 + group * response * (prompt + response / 2))
    forward = prompts * (decoder + 2 * group * response * _weights(model.lm_head))
    return {"rollout": prompts * tower + forward, "reference": forward, "update": 3 * forward}


def _weights(module: nn.Module) -> int:
    return sum(layer.weight.numel() for layer in module.modules() if isinstance(layer, nn.Linear))


def _attention(config: AutoConfig, pairs: float) -> float:
    return 4 * config.num_hidden_layers * config.hidden_size * pairs
