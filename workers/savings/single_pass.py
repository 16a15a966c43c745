"""With one update per rollout, the update's forward pass gives the old log-probs, the entropy and VS as well.

The actor then shares out each response's advantage itself, so the method's weights must depend on that response alone.
It keeps what it measured until the driver asks for it, in the form of a log-prob pass.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.workers.utils.padding import response_from_nested, response_to_nested

from verl_pepo.methods import Step
from verl_pepo.methods.loading import chosen
from verl_pepo.workers.loss import signals_in
from verl_pepo.workers.signals import SIMILARITY

# Names in veRL's batch: the driver's two requests, and the advantages that the update used, NaN outside its mask.
SINGLE_PASS, MEASURED, USED = "pepo_single_pass", "pepo_measured", "pepo_used_advantages"
_ROW = "pepo_row"


@dataclass(frozen=True)
class SinglePassRequest:
    algorithm: Any  # that section of the config, from which each rank builds the method
    visual_ids: Sequence[int]
    number: int  # of the step
    total: int


class SinglePass:
    """Takes the place of `loss` for one update of `data`, whose rows hold GRPO's advantages."""

    def __init__(self, request: SinglePassRequest, data: TensorDict, loss: Callable) -> None:
        self._request, self._checked, self._loss = request, chosen(request.algorithm), loss
        self._entropy_in_loss = tu.get_non_tensor_data(data, "calculate_entropy", default=False)
        self._columns: dict[str, dict[int, Tensor]] = defaultdict(dict)
        data[_ROW] = torch.arange(len(data))
        tu.assign_non_tensor(data, calculate_entropy=True)

    def __call__(self, model_output: dict, data: TensorDict, dp_group: Any = None) -> tuple[Tensor, dict]:
        mask, rows = data["response_mask"], data[_ROW].tolist()
        for name, column in (("log_probs", "old_log_probs"), ("entropy", "entropy")):
            data[column] = response_from_nested(model_output[name].detach(), mask)
            # The driver shifts these by one token.
            self._keep(name, rows, [torch.nn.functional.pad(row, (0, 1)) for row in data[column].unbind()])
        if SIMILARITY in model_output:
            data[SIMILARITY] = _nested(model_output[SIMILARITY].unbind())  # anew, or it pads to the sum of its rows
            self._keep(SIMILARITY, rows, data[SIMILARITY].unbind())
        if self._checked.gives_advantages:
            advantages, counted = self._advantages(data)
            data["advantages"] = response_to_nested(advantages, mask)
            self._keep(USED, rows, response_to_nested(advantages.where(counted, math.nan), mask).unbind())
        if not self._entropy_in_loss:
            del model_output["entropy"]
        return self._loss(model_output=model_output, data=data, dp_group=dp_group)

    @contextmanager
    def running(self, engine: Any) -> Iterator[None]:
        """An entropy that the loss does not use keeps no tensor of the logits' size for the backward pass."""
        entropy = engine.compute_entropy_from_logits
        engine.compute_entropy_from_logits = entropy if self._entropy_in_loss else torch.no_grad()(entropy)
        try:
            yield
        finally:
            engine.compute_entropy_from_logits = entropy

    def measured(self) -> dict[str, Tensor]:
        return {name: _nested([rows[at] for at in range(len(rows))]) for name, rows in self._columns.items()}

    def _advantages(self, data: TensorDict) -> tuple[Tensor, Tensor]:
        signals = signals_in(data, self._checked, self._request.visual_ids)
        mask = signals.mask
        if not all(values[mask].isfinite().all() for values in signals.answers.values()):
            # veRL skips an update whose gradient is not finite, and the driver then names the signal.
            return torch.full_like(mask, math.nan, dtype=torch.float32), mask
        own = data["advantages"].to_padded_tensor(0).gather(1, mask.long().argmax(1, keepdim=True))[:, 0]
        step = Step(
            **vars(signals),
            groups=data[_ROW],  # no method that runs here reads the groups or the rewards
            rewards=torch.full_like(own, math.nan),
            advantages=own * self._checked.samples,
            number=self._request.number,
            total=self._request.total,
        )
        return self._checked.credit(step).advantages, mask

    def _keep(self, name: str, rows: list[int], values: Sequence[Tensor]) -> None:
        self._columns[name] |= {row: value.cpu() for row, value in zip(rows, values, strict=True)}


def _nested(rows: Sequence[Tensor]) -> Tensor:
    return torch.nested.as_nested_tensor(list(rows), layout=torch.jagged)
