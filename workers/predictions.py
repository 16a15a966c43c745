"""Signals from whole next-token distributions. They are made a few tokens at a time, and never leave the actor."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

from verl_pepo.signals.base import Predictions, Signal

# A column that stays within the actor: the clean pass's inputs to the output layer, [T * D] for each response.
CLEAN_STATES = "pepo_clean_states"
_TOKENS_AT_ONCE = 128
Name = TypeVar("Name")


@torch.no_grad()
def reduce_predictions(
    signals: Mapping[Name, Signal],
    head: nn.Module,
    token_ids: Tensor,
    states: Tensor,
    clean_states: Tensor | None,
    temperature: float,
) -> dict[Name, Tensor]:
    """Returns each signal's [K] values.

    Args:
        head: the output layer. Its `forward` is called directly, so its weights must be gathered.
        states, clean_states: [K, D], from which it predicts `token_ids` in this pass and in the clean one.
    """

    def log_probs(part: Tensor) -> Tensor:
        return (head.forward(part.to(head.weight)).float() / temperature).log_softmax(-1)  # type: ignore[arg-type]

    found = {name: states.new_empty(len(states), dtype=torch.float32) for name in signals}
    with torch.autocast(states.device.type, enabled=False):
        for start in range(0, len(states) if signals else 0, _TOKENS_AT_ONCE):
            part = slice(start, start + _TOKENS_AT_ONCE)
            in_view, clean = log_probs(states[part]), None if clean_states is None else log_probs(clean_states[part])
            for name, signal in signals.items():
                predictions = Predictions(token_ids[part], in_view, clean if signal.compares else None)
                found[name][part] = signal.checked("from_predictions", len(in_view), predictions)
    return found
