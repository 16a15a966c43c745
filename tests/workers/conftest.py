from functools import cache
from types import SimpleNamespace

import pytest
import torch

from tests import plain
from tests.tiny_models import load
from tests.workers.actor_step import replies


@pytest.fixture(scope="session")
def expected(tiny):
    """expected(family) is a step by the plain formula, in float32 on the CPU."""

    @cache
    def plain_step(family):
        model, processor = load(tiny(family))
        rows = replies(processor)
        signals = [plain.forward(model, row.prompt_ids, row.response_ids, row.pixels) for row in rows]
        advantages, loss = [], 0
        for row, found in zip(rows, signals, strict=True):
            mask = torch.tensor(row.mask).bool()
            weights = plain.weights(found.similarity[mask].tolist(), found.entropy[mask].tolist())
            group_advantage = (row.reward - 0.5) / 0.5**0.5
            advantages.append(torch.zeros(len(mask)).masked_scatter(mask, group_advantage * torch.tensor(weights)))
            loss -= (advantages[-1] * found.log_probs)[mask].mean() / len(rows)
        loss.backward()
        gradients = {name: weight.grad for name, weight in model.named_parameters()}
        return SimpleNamespace(rows=rows, signals=signals, advantages=advantages, gradients=gradients)

    return plain_step
