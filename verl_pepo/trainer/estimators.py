"""The `pepo_grpo` and `pepo_dapo` advantage estimators.

veRL hands an estimator the rewards, the mask and the groups. PEPO also needs VS, entropy and the step, which the
trainer lends through `provide` for the length of veRL's call.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from verl.protocol import DataProto
from verl.trainer.ppo.core_algos import register_adv_est

from verl_pepo.algorithm import token_advantages, token_weights
from verl_pepo.errors import UserError
from verl_pepo.trainer.settings import ESTIMATORS, TRAINER_MODE, PepoSettings


@dataclass
class StepSignals:
    keys: list[str]  # TransferQueue's key of each row
    similarity: Tensor  # [B, T]
    entropy: Tensor  # [B, T]
    strength: float
    metrics: dict[str, float] = field(default_factory=dict)  # filled by the estimator


_signals: ContextVar[StepSignals | None] = ContextVar("pepo_signals", default=None)


@contextmanager
def provide(signals: StepSignals) -> Iterator[None]:
    token = _signals.set(signals)
    try:
        yield
    finally:
        _signals.reset(token)


def pepo_advantage(
    token_level_rewards: Tensor, response_mask: Tensor, index: np.ndarray, config: Mapping[str, Any], **_: Any
) -> tuple[Tensor, Tensor]:
    """GRPO's group advantage, which DAPO shares, spread over each response by the gate."""
    signals = _signals.get()
    if signals is None:
        raise UserError(
            f"algorithm.adv_estimator={config.get('adv_estimator')} needs PEPO's trainer, whose actor emits the "
            f"visual similarity. Add trainer.v1.trainer_mode={TRAINER_MODE}, and leave trainer.use_v1=True."
        )
    settings = PepoSettings.read(config)
    mask = response_mask.bool()
    group_advantages = _group_advantages(token_level_rewards, response_mask, index, signals.keys, config)

    start = time.perf_counter()
    for name, signal in (("visual similarity", signals.similarity), ("entropy", signals.entropy)):
        if not signal[mask].isfinite().all():
            raise FloatingPointError(f"The actor returned a non-finite {name}; stopping before the update.")
    weights = token_weights(
        signals.similarity,
        signals.entropy,
        mask,
        alpha=settings.alpha,
        temperature=settings.temperature,
        fusion=settings.fusion,
        minmax=settings.minmax,
    )
    advantages = token_advantages(group_advantages, weights, mask, strength=signals.strength)
    signals.metrics = {"timing_s/pepo_gate": time.perf_counter() - start, **_describe(signals, weights, mask)}
    return advantages, advantages


def _group_advantages(
    rewards: Tensor, mask: Tensor, groups: np.ndarray, keys: list[str], config: Mapping[str, Any]
) -> Tensor:
    """[B]. Asked for under the name `grpo`, the only one for which veRL counts a multi-output episode once."""
    from verl.trainer.ppo.v1.utils import compute_advantage_for_multi_trajectories  # imports the registry in turn

    data = DataProto.from_dict({"token_level_rewards": rewards, "response_mask": mask}, {"uid": groups})
    data = compute_advantage_for_multi_trajectories(
        data, keys, "grpo", norm_adv_by_std_in_grpo=config.get("norm_adv_by_std_in_grpo", True), config=config
    )
    return data.batch["advantages"][torch.arange(len(mask)), mask.long().argmax(1)]


def _describe(signals: StepSignals, weights: Tensor, mask: Tensor) -> dict[str, float]:
    metrics = {"pepo/lambda": signals.strength}
    if not mask.any():
        return metrics
    pictured = (mask & (signals.similarity != 0)).any(1)
    metrics["pepo/text_only_fraction"] = 1 - int(pictured.sum()) / int(mask.any(1).sum())
    metrics["pepo/vs_mean"] = float(signals.similarity[mask & pictured.unsqueeze(1)].mean().nan_to_num())
    percentiles = {"min": 0, "p05": 5, "p50": 50, "p95": 95, "max": 100}
    values = np.percentile(weights[mask].numpy(), list(percentiles.values()))
    return metrics | {f"pepo/weight_{name}": float(value) for name, value in zip(percentiles, values, strict=True)}


for _name in ESTIMATORS:
    register_adv_est(_name)(pepo_advantage)
