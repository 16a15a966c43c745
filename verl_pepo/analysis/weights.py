"""A method's weights for measured responses, taken together as the last step of a run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from verl.trainer.ppo.core_algos import compute_grpo_outcome_advantage

from verl_pepo.analysis.measured import Measured
from verl_pepo.methods.running import Checked
from verl_pepo.methods.step import Step, group_numbers
from verl_pepo.pieces import Speller


def weighed(responses: Sequence[Measured], checked: Checked, speller: Speller) -> list[Measured]:
    """The responses to a question are a group, and the reward is 1 for a right one."""
    groups = group_numbers(response.id for response in responses)
    rewards = torch.tensor([float(response.correct) for response in responses])
    advantages, _ = compute_grpo_outcome_advantage(rewards.unsqueeze(1), torch.ones(len(responses), 1), groups.numpy())
    step = Step(
        mask=_padded(response.written for response in responses),
        has_picture=torch.tensor([bool(response.signals.visuals) for response in responses]),
        old_log_probs=_padded(response.signals.log_probs for response in responses),
        answers={signal: _padded(each.signals.answers[signal] for each in responses) for signal in checked.columns},
        token_ids=_padded(np.array(response.token_ids) for response in responses),
        speller=speller,
        groups=groups,
        rewards=rewards,
        advantages=advantages.squeeze(1),
        number=1,
        total=1,
    )
    credit = checked.credit(step)
    weights = credit.weights if checked.method.overrides("weights") else checked.factors(step, credit)
    return [
        replace(response, signals=replace(response.signals, weight=row[: len(response.token_ids)].numpy()))
        for response, row in zip(responses, weights, strict=True)
    ]


def _padded(rows: Iterable[np.ndarray]) -> Tensor:
    return pad_sequence([torch.from_numpy(row) for row in rows], batch_first=True)
