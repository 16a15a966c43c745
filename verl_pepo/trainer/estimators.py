"""The `pepo_grpo`, `pepo_dapo` and `high_entropy` advantage estimators.

veRL hands an estimator the rewards, the mask and the groups. These also need VS, entropy and the step, which the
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
from verl_pepo.algorithm.high_entropy import high_entropy_mask
from verl_pepo.errors import UserError
from verl_pepo.settings import ESTIMATORS, HIGH_ENTROPY, TRAINER_MODE, PepoSettings, entropy_fraction


@dataclass
class StepSignals:
    keys: list[str]  # TransferQueue's key of each row
    entropy: Tensor  # [B, T]
    similarity: Tensor | None = None  # [B, T], where it was measured
    strength: float = 1.0
    # Filled by the estimator:
    metrics: dict[str, float] = field(default_factory=dict)
    factors: Tensor | None = None  # [B, T], each token's advantage over its response's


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
    mask = response_mask.bool()
    signals, settings = _lent_signals(config, mask), PepoSettings.read(config)
    assert signals.similarity is not None
    group_advantages = _group_advantages(token_level_rewards, response_mask, index, signals.keys, config)

    start = time.perf_counter()
    weights = token_weights(
        signals.similarity,
        signals.entropy,
        mask,
        alpha=settings.alpha,
        temperature=settings.temperature,
        fusion=settings.fusion,
        minmax=settings.minmax,
    )
    signals.factors = token_advantages(torch.ones_like(group_advantages), weights, mask, strength=signals.strength)
    advantages = group_advantages.unsqueeze(1) * signals.factors
    signals.metrics = {"timing_s/pepo_gate": time.perf_counter() - start, "pepo/lambda": signals.strength}
    signals.metrics |= similarity_metrics(signals.similarity, mask) | _weight_metrics(weights, mask)
    return advantages, advantages


@register_adv_est(HIGH_ENTROPY)
def high_entropy_advantage(
    token_level_rewards: Tensor, response_mask: Tensor, index: np.ndarray, config: Mapping[str, Any], **_: Any
) -> tuple[Tensor, Tensor]:
    """GRPO's advantage on the most uncertain tokens, and 0 on the rest, which thus stay in the KL term."""
    mask = response_mask.bool()
    signals = _lent_signals(config, mask)
    kept = high_entropy_mask(signals.entropy, mask, entropy_fraction(config))
    signals.factors = kept.float()
    advantages = _group_advantages(token_level_rewards, response_mask, index, signals.keys, config).unsqueeze(1) * kept
    if kept.any():
        signals.metrics = {
            "high_entropy/threshold": float(signals.entropy[kept].min()),
            "high_entropy/kept_fraction": float(kept.sum() / mask.sum()),
        }
    return advantages, advantages


def needs_our_trainer(estimator: str) -> UserError:
    return UserError(
        f"algorithm.adv_estimator={estimator} needs PEPO's trainer, which supplies visual similarity and entropy. "
        f"Add trainer.v1.trainer_mode={TRAINER_MODE}, and leave trainer.use_v1=True."
    )


def _lent_signals(config: Mapping[str, Any], mask: Tensor) -> StepSignals:
    signals = _signals.get()
    if signals is None:
        raise needs_our_trainer(config["adv_estimator"])
    for name, signal in (("visual similarity", signals.similarity), ("entropy", signals.entropy)):
        if signal is not None and not signal[mask].isfinite().all():
            raise FloatingPointError(f"The actor returned a non-finite {name}; stopping before the update.")
    return signals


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


def similarity_metrics(similarity: Tensor, mask: Tensor) -> dict[str, float]:
    if not mask.any():
        return {}
    pictured = (mask & (similarity != 0)).any(1)
    return {
        "pepo/text_only_fraction": 1 - int(pictured.sum()) / int(mask.any(1).sum()),
        "pepo/vs_mean": float(similarity[mask & pictured.unsqueeze(1)].mean().nan_to_num()),
    }


def _weight_metrics(weights: Tensor, mask: Tensor) -> dict[str, float]:
    if not mask.any():
        return {}
    percentiles = {"min": 0, "p05": 5, "p50": 50, "p95": 95, "max": 100}
    values = np.percentile(weights[mask].numpy(), list(percentiles.values()))
    return {f"pepo/weight_{name}": float(value) for name, value in zip(percentiles, values, strict=True)}


for _name in ESTIMATORS:
    register_adv_est(_name)(pepo_advantage)
