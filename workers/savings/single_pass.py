"""With one update per rollout, the update's forward pass gives the old log-probs, the entropy and VS as well.

The actor then shares out each response's advantage itself, so the method's weights must depend on that response alone.
It keeps what it measured until the driver asks for it, in the form of a log-prob pass.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.workers.utils.padding import response_from_nested, response_to_nested

from verl_pepo.config.plan import StepPlan
from verl_pepo.methods.step import ResponseStep
from verl_pepo.pieces import Speller
from verl_pepo.workers.loss import response_advantages, signals_in
from verl_pepo.workers.signals import PASS, nested

USED = "pepo_used_advantages"  # the column of the advantages that the update used, NaN outside its mask
_ROW = "pepo_row"


class SinglePass:
    """Takes the place of `loss` for one update of `data`, whose rows hold GRPO's advantages."""

    def __init__(self, plan: StepPlan, data: TensorDict, loss: Callable, speller: Speller) -> None:
        self._speller = speller
        self._plan, self._checked, self._loss = plan, plan.run.method, loss
        (self._pass,) = plan.passes
        self.entropy_in_loss = tu.get_non_tensor_data(data, "calculate_entropy", default=False)
        self._columns: dict[str, dict[int, Tensor]] = defaultdict(dict)
        data[_ROW] = torch.arange(len(data))
        tu.assign_non_tensor(data, calculate_entropy=True, **{PASS: self._pass})

    def __call__(self, model_output: dict, data: TensorDict, dp_group: Any = None) -> tuple[Tensor, dict]:
        mask, rows = data["response_mask"], data[_ROW].tolist()
        for name, column in (("log_probs", "old_log_probs"), ("entropy", "entropy")):
            data[column] = response_from_nested(model_output[name].detach(), mask)
            # The driver shifts these by one token.
            self._keep(name, rows, [torch.nn.functional.pad(row, (0, 1)) for row in data[column].unbind()])
        for column, signal in self._pass.signals.items():
            if not signal.verl_output:
                data[column] = nested(model_output[column].unbind())  # anew, or it pads to the sum of its rows
                self._keep(column, rows, data[column].unbind())
        if self._checked.gives_advantages:
            advantages, counted = self._advantages(data)
            data["advantages"] = response_to_nested(advantages, mask)
            self._keep(USED, rows, response_to_nested(advantages.where(counted, math.nan), mask).unbind())
        if not self.entropy_in_loss:
            del model_output["entropy"]
        return self._loss(model_output=model_output, data=data, dp_group=dp_group)

    def measured(self) -> dict[str, Tensor]:
        return {name: nested([rows[row] for row in range(len(rows))]) for name, rows in self._columns.items()}

    def _advantages(self, data: TensorDict) -> tuple[Tensor, Tensor]:
        signals = signals_in(data, self._checked, self._plan.run.visual_ids, self._speller)
        mask = signals.mask
        if not all(values[mask].isfinite().all() for values in signals.answers.values()):
            # veRL skips an update whose gradient is not finite, and the driver then names the signal.
            return torch.full_like(mask, math.nan, dtype=torch.float32), mask
        advantages = response_advantages(data, mask, self._checked)
        step = ResponseStep(**vars(signals), advantages=advantages, number=self._plan.number, total=self._plan.total)
        return self._checked.credit(step).advantages, mask

    def _keep(self, name: str, rows: list[int], values: Sequence[Tensor]) -> None:
        self._columns[name] |= {row: value.cpu() for row, value in zip(rows, values, strict=True)}
