"""A method's weights for measured replies, taken together as the last step of a run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from verl.trainer.ppo.core_algos import compute_grpo_outcome_advantage

from verl_pepo.analysis.measured import Measured
from verl_pepo.methods import Step
from verl_pepo.methods.running import Checked


def weighed(replies: Sequence[Measured], checked: Checked) -> list[Measured]:
    """The replies to a question are a group, and the reward is 1 for a right one."""
    indices: dict[str, int] = {}
    groups = torch.tensor([indices.setdefault(reply.id, len(indices)) for reply in replies])
    rewards = torch.tensor([float(reply.correct) for reply in replies])
    advantages, _ = compute_grpo_outcome_advantage(rewards.unsqueeze(1), torch.ones(len(replies), 1), groups.numpy())
    step = Step(
        mask=_padded(reply.written for reply in replies),
        has_picture=torch.tensor([bool(reply.signals.visuals) for reply in replies]),
        old_log_probs=_padded(reply.signals.log_probs for reply in replies),
        answers={kind: _padded(reply.signals.answers[kind] for reply in replies) for kind in checked.signals},
        groups=groups,
        rewards=rewards,
        advantages=advantages.squeeze(1),
        number=1,
        total=1,
    )
    credit = checked.credit(step)
    weights = credit.weights if checked.method.overrides("weights") else checked.factors(step, credit)
    return [
        replace(reply, signals=replace(reply.signals, weight=own[: len(reply.token_ids)].numpy()))
        for reply, own in zip(replies, weights, strict=True)
    ]


def _padded(rows: Iterable[np.ndarray]) -> Tensor:
    return pad_sequence([torch.from_numpy(row) for row in rows], batch_first=True)
