"""The built-in methods as estimators in veRL's registry, such as `pepo_grpo` and `pepo_dapo`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from verl.trainer.ppo.core_algos import compute_grpo_outcome_advantage, register_adv_est

from verl_pepo.errors import UserError
from verl_pepo.methods.loading import built_in
from verl_pepo.methods.running import Checked
from verl_pepo.methods.step import Step, group_numbers
from verl_pepo.settings import TRAINER_MODE


@torch.no_grad()
def estimate(
    name: str,
    token_level_rewards: Tensor,
    response_mask: Tensor,
    index: Sequence[Any],
    epsilon: float = 1e-6,
    norm_adv_by_std_in_grpo: bool | None = None,
    config: Mapping[str, Any] | None = None,
    *,
    progress: float | None = None,
    details: Mapping[str, Any] | None = None,
    **columns: Any,
) -> tuple[Tensor, Tensor]:
    """Returns the token advantages of the method `name`, and the same as returns. The rest is as for veRL's GRPO.

    Args:
        config: the config's `algorithm`. The options that it lacks have their defaults.
        progress: the step, counted from 1, over the run's last step.
        columns: the method's signals, [B, T] each. PEPO's are `visual_similarity` and `entropy`. A method that
            reads `has_picture`, `old_log_probs` or `token_ids` takes those here too.
        details: attributes of the method's `Step` that the driver knows better, or alone. Among them are the responses'
            advantages, which veRL shares among the outputs of an episode.
    """
    config = config or {}
    checked = Checked(built_in()[name].read(config), name)
    missing = [column for column in checked.columns.values() if columns.get(column) is None]
    if missing or progress is None:
        raise UserError(
            f"The {name} estimator got no {(missing or ['progress'])[0]}, which PEPO's trainer supplies. "
            f"Add trainer.v1.trainer_mode={TRAINER_MODE}, and leave trainer.use_v1=True."
        )
    if not 0 <= progress < float("inf"):
        raise ValueError(f"progress is the step over the total, from 0 to 1, not {progress}")
    fields = {
        "mask": response_mask.bool(),
        "answers": {signal: columns[column] for signal, column in checked.columns.items()},
        "groups": group_numbers(index),
        "rewards": token_level_rewards.sum(1),
        "number": progress,
        "total": 1,
        **{name: columns.get(name) for name in ("has_picture", "old_log_probs", "token_ids", "speller")},
        **(details or {}),
    }
    if "advantages" not in fields:
        if norm_adv_by_std_in_grpo is None:
            norm_adv_by_std_in_grpo = config.get("norm_adv_by_std_in_grpo", True)
        rewards = fields["rewards"].unsqueeze(1)
        grpo, _ = compute_grpo_outcome_advantage(
            rewards, torch.ones_like(rewards), index, epsilon, norm_adv_by_std_in_grpo
        )
        fields["advantages"] = grpo[:, 0]
    advantages = checked.credit(Step(**fields)).advantages
    return advantages, advantages


for _name in built_in():
    register_adv_est(_name)(partial(estimate, _name))
