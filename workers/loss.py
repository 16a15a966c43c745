"""A method's own loss terms, added to veRL's loss for each micro-batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from verl.trainer.ppo.core_algos import agg_loss
from verl.utils.metric import AggregationType, Metric
from verl.workers.utils.padding import no_padding_2_padding

from verl_pepo.config.plan import Plan
from verl_pepo.methods import Signals
from verl_pepo.methods.running import Checked
from verl_pepo.models.family import among
from verl_pepo.pieces import Speller


def with_terms(policy_loss: Callable, plan: Plan, speller: Speller) -> Callable:
    checked = plan.method
    if not checked.method.overrides("loss"):
        return policy_loss

    def loss(model_output: dict, data: TensorDict, dp_group: Any = None) -> tuple[Tensor, dict]:
        total, metrics = policy_loss(model_output=model_output, data=data, dp_group=dp_group)
        signals = signals_in(data, checked, plan.visual_ids, speller)
        sizes = {name: data[name] for name in ("dp_size", "batch_num_tokens", "global_batch_size")}
        for name, term in checked.loss(no_padding_2_padding(model_output["log_probs"], data), signals).items():
            value = agg_loss(term, signals.mask, plan.loss_agg_mode, loss_scale_factor=plan.loss_scale_factor, **sizes)
            total = total + value
            metrics[f"loss_terms/{name}"] = Metric(value=value, aggregation=AggregationType.SUM)
        return total, metrics

    return loss


def columns_for(checked: Checked) -> list[str]:
    """Returns the columns that `signals_in` reads."""
    return ["prompts", "responses", "response_mask", "old_log_probs", *checked.columns.values()]


def response_advantages(rows: TensorDict, mask: Tensor, checked: Checked) -> Tensor:
    """Returns GRPO's advantage of each response, which veRL has given to each of its tokens. A given response has 0."""
    advantages = rows["advantages"].to_padded_tensor(0).gather(1, mask.long().argmax(1, keepdim=True))[:, 0]
    return advantages if checked.samples else torch.zeros_like(advantages)


def signals_in(rows: TensorDict, checked: Checked, visual_ids: Sequence[int], speller: Speller) -> Signals:
    tokens = zip(rows["prompts"].unbind(), rows["responses"].unbind(), strict=True)
    return Signals(
        mask=rows["response_mask"].to_padded_tensor(0).bool(),
        has_picture=torch.stack([among(torch.cat(row), visual_ids).any() for row in tokens]),
        old_log_probs=rows["old_log_probs"].to_padded_tensor(0),
        answers={signal: rows[column].to_padded_tensor(0) for signal, column in checked.columns.items()},
        token_ids=rows["responses"].to_padded_tensor(0),
        speller=speller,
    )
