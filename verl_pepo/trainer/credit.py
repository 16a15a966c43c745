"""The driver's side of a method: the advantages that it makes of the actor's signals, and what it logs of them."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
import transfer_queue as tq
from tensordict import TensorDict
from torch import Tensor
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.core_algos import get_adv_estimator_fn
from verl.workers.utils.padding import response_to_nested

from verl_pepo.config.plan import SIMILARITY, StepPlan
from verl_pepo.methods.step import Step, group_numbers
from verl_pepo.pieces import Speller
from verl_pepo.trainer.batch import group_of
from verl_pepo.workers.loss import columns_for, response_advantages, signals_in
from verl_pepo.workers.savings.single_pass import USED
from verl_pepo.workers.signals import SECONDS

logger = logging.getLogger(__name__)


class StepCredit:
    """Build it once the step's rows in the queue hold the signals and GRPO's advantages."""

    def __init__(self, batch: KVBatchMeta, plan: StepPlan, speller: Speller) -> None:
        start = time.perf_counter()
        self._batch, self._plan, self._checked = batch, plan, plan.run.method
        columns = [*columns_for(self._checked), "rm_scores", "advantages"]
        if SIMILARITY in plan.passes[0].signals:
            columns += [SIMILARITY, SECONDS]
        if plan.single_pass and self._checked.gives_advantages:
            columns.append(USED)
        if plan.run.algorithm.get("use_kl_in_reward"):
            columns.append("token_level_rewards")
        self._data = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=list(dict.fromkeys(columns)))
        self._step = step_of(self._data, batch.keys, plan, speller)
        self._transfer_seconds = time.perf_counter() - start

    def apply_weights(self) -> None:
        """Replaces GRPO's advantages in the queue with the method's, for the update to use."""
        if self._checked.gives_advantages:
            rewards = self._data.get("token_level_rewards", self._data["rm_scores"]).to_padded_tensor(0)
            self._store(token_advantages(self._step, rewards, self._plan))

    def log(self, metrics: dict[str, Any]) -> None:
        """Adds the method's metrics, for which it computes the weights again."""
        checked, step, data = self._checked, self._step, self._data
        start = time.perf_counter()
        credit = checked.credit(step)
        gate_seconds = time.perf_counter() - start
        if USED in data:  # so that veRL's metrics show what the actor applied
            used = data[USED].to_padded_tensor(0)
            credit = replace(credit, advantages=credit.advantages.where(used.isnan(), used))
            self._store(credit.advantages)
        if SIMILARITY in data:
            seconds = {"similarity": float(data[SECONDS].values().max()), "transfer": self._transfer_seconds}
            if SIMILARITY in checked.columns.values():
                seconds |= {"gate": gate_seconds, "weights": sum(seconds.values()) + gate_seconds}
            metrics |= {f"timing_s/pepo_{name}": value for name, value in seconds.items()}
            metrics |= _similarity_metrics(data[SIMILARITY].to_padded_tensor(0), step.mask)
        metrics |= checked.metrics(step, credit)
        if any(signal.view or signal.reads_states for signal in checked.columns) and not step.has_picture.any():
            logger.warning(
                "Step %d has no image or video in any row, so %s has no visual signal.", step.number, checked.source
            )
        self._credit = credit

    def factors(self) -> Tensor:
        """Returns each token's advantage over its response's, as [B, T]. It follows `log`."""
        return self._checked.factors(self._step, self._credit)

    def _store(self, advantages: Tensor) -> None:
        rows = response_to_nested(advantages, self._data["response_mask"])
        fields = TensorDict({"advantages": rows, "returns": rows}, len(self._batch))
        tq.kv_batch_put(self._batch.keys, self._batch.partition_id, fields=fields)


def step_of(data: TensorDict, keys: list[str], plan: StepPlan, speller: Speller) -> Step:
    """Reads rows that hold GRPO's advantages."""
    checked = plan.run.method
    signals = signals_in(data, checked, plan.run.visual_ids, speller)
    for signal, values in signals.answers.items():
        if not values[signals.mask].isfinite().all():
            name = type(signal).__name__
            raise FloatingPointError(f"The actor returned a non-finite {name}; stopping before the update.")
    return Step(
        **vars(signals),
        groups=group_numbers([group_of(key) for key in keys]),
        rewards=data["rm_scores"].to_padded_tensor(0).sum(1),
        advantages=response_advantages(data, signals.mask, checked),
        number=plan.number,
        total=plan.total,
    )


def token_advantages(step: Step, token_level_rewards: Tensor, plan: StepPlan) -> Tensor:
    """Calls the method's registered estimator. A user's method has no name in the registry, and is called directly."""
    checked = plan.run.method
    if checked.is_users or not checked.method.estimators:
        return checked.credit(step).advantages
    advantages, _ = get_adv_estimator_fn(checked.source)(
        token_level_rewards=token_level_rewards,
        response_mask=step.mask,
        index=np.asarray(step.groups),
        config=plan.run.algorithm,
        progress=step.number / step.total,
        details={name: value for name, value in vars(step).items() if name not in ("mask", "answers", "groups")},
        **{column: step[signal] for signal, column in checked.columns.items()},
    )
    return advantages


def _similarity_metrics(similarity: Tensor, mask: Tensor) -> dict[str, float]:
    if not mask.any():
        return {}
    with_image = (mask & (similarity != 0)).any(1)
    return {
        "pepo/text_only_fraction": 1 - int(with_image.sum()) / int(mask.any(1).sum()),
        "pepo/vs_mean": float(similarity[mask & with_image.unsqueeze(1)].mean().nan_to_num()),
    }
