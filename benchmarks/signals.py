"""VS against the all-pairs cosine, and how VS and the gate grow. Uses a GPU where there is one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.timing import in_turns, ratio
from tests.memory import peak_bytes
from verl_pepo import token_advantages, token_weights, visual_similarity

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
WIDTH = 2048
ROUNDS = 7


@dataclass(frozen=True)
class Case:
    image: int = 256
    response: int = 273
    batch: int = 1
    layers: int = 36

    def inputs(self) -> tuple[list[Tensor], Tensor, Tensor]:
        """bfloat16 states that share a direction, as a model's do, so that the cosines are not near 0."""
        shape = self.batch, self.image + self.response, WIDTH
        first = torch.randn(shape, device=DEVICE).add_(torch.randn(WIDTH, device=DEVICE)).bfloat16()
        is_image = (torch.arange(shape[1], device=DEVICE) < self.image).expand(shape[:2])
        return [first.roll(layer, 1) for layer in range(self.layers)], is_image, ~is_image


def all_pairs(states: list[Tensor], images: int, dtype: torch.dtype) -> Tensor:
    """The equation as written, with one matrix product per layer."""
    units = (F.normalize(layer.to(dtype), dim=-1) for layer in states)
    return torch.stack([(unit[:, images:] @ unit[:, :images].mT).mean(-1) for unit in units]).mean(0)


def read_once(states: list[Tensor]) -> None:
    for layer in states:
        layer.view(torch.float32).sum()


def against_all_pairs(case: Case) -> None:
    states, *masks = case.inputs()
    calls = {
        "ours": partial(visual_similarity, states, *masks),
        "float32": partial(all_pairs, states, case.image, torch.float32),
        "read": partial(read_once, states),
    }
    seconds = in_turns(calls, ROUNDS)
    exact = all_pairs(states, case.image, torch.float64)
    errors = {
        "ours": visual_similarity(states, *masks)[:, case.image :] - exact,
        "all pairs in float32": all_pairs(states, case.image, torch.float32) - exact,
    }
    print(f"{case}: all pairs in float32 take {median(seconds['float32']) * 1000:.0f} ms")
    print(f"  VS is faster by {ratio(seconds['float32'], seconds['ours'])}")
    print(f"  reading the states once is faster by {ratio(seconds['float32'], seconds['read'])}")
    print(f"  VS takes {ratio(seconds['ours'], seconds['read'])} that reading")
    print("  largest error:", ", ".join(f"{name} {error.abs().max():.0e}" for name, error in errors.items()))
    for depth in (4, case.layers):
        peak = peak_bytes(partial(visual_similarity, states[:depth], *masks), DEVICE)
        print(f"  extra memory at {depth} layers: {peak / states[0].nbytes:.2f} of one bfloat16 layer")


def gate(responses: int, tokens: int) -> Callable[[], Tensor]:
    """On the CPU, where the driver runs it."""
    similarity, entropy = torch.rand(2, responses, tokens)
    mask, advantages = torch.ones(responses, tokens, dtype=torch.bool), torch.randn(responses)
    return lambda: token_advantages(advantages, token_weights(similarity, entropy, mask), mask, strength=0.5)


def growth(label: str, small: Callable[[], object], large: Callable[[], object], device: str) -> None:
    seconds = in_turns({"small": small, "large": large}, ROUNDS)
    memory = peak_bytes(large, device) / peak_bytes(small, device)
    print(f"{label}: time {ratio(seconds['large'], seconds['small'])}, memory {memory:.2f}x")


def main() -> None:
    torch.manual_seed(0)
    base = Case()
    against_all_pairs(base)
    against_all_pairs(Case(1280, 1024))
    for name in ("response", "image", "batch"):
        cases = base, replace(base, **{name: 10 * getattr(base, name)})
        small, large = (partial(visual_similarity, *case.inputs()) for case in cases)
        growth(f"VS, ten times the {name}", small, large, DEVICE)
    growth("The gate, ten times the response", gate(1024, 1024), gate(1024, 10240), "cpu")
    growth("The gate, ten times the batch", gate(1024, 1024), gate(10240, 1024), "cpu")
    print(f"The gate, 1,024 x 1,024: {median(in_turns({'gate': gate(1024, 1024)}, 21)['gate']) * 1000:.1f} ms")


if __name__ == "__main__":
    main()
