"""A method's own loss terms, added to veRL's loss for each micro-batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from verl.trainer.ppo.core_algos import agg_loss
from verl.utils.metric import AggregationType, Metric
from verl.workers.utils.padding import no_padding_2_padding

from verl_pepo.methods import Signals
from verl_pepo.methods.loading import chosen
from verl_pepo.methods.running import Checked
from verl_pepo.models.family import among

LOSS = "pepo_loss"  # the request's name in veRL's batch


@dataclass(frozen=True)
class LossRequest:
    algorithm: Any  # that section of the config, from which each rank builds the method
    visual_ids: Sequence[int]
    loss_agg_mode: str
    loss_scale_factor: int | None


def with_terms(policy_loss: Callable, request: LossRequest) -> Callable:
    checked = chosen(request.algorithm)

    def loss(model_output: dict, data: TensorDict, dp_group: Any = None) -> tuple[Tensor, dict]:
        total, metrics = policy_loss(model_output=model_output, data=data, dp_group=dp_group)
        signals = signals_in(data, checked, request.visual_ids)
        sizes = {name: data[name] for name in ("dp_size", "batch_num_tokens", "global_batch_size")}
        for name, term in checked.loss(no_padding_2_padding(model_output["log_probs"], data), signals).items():
            value = agg_loss(
                term, signals.mask, request.loss_agg_mode, loss_scale_factor=request.loss_scale_factor, **sizes
            )
            total = total + value
            metrics[f"loss_terms/{name}"] = Metric(value=value, aggregation=AggregationType.SUM)
        return total, metrics

    return loss


def columns_for(checked: Checked) -> list[str]:
    """What `signals_in` reads."""
    answers = [signal.column for signal in checked.signals.values()]
    return ["prompts", "responses", "response_mask", "old_log_probs", *answers]


def signals_in(rows: TensorDict, checked: Checked, visual_ids: Sequence[int]) -> Signals:
    tokens = zip(rows["prompts"].unbind(), rows["responses"].unbind(), strict=True)
    return Signals(
        mask=rows["response_mask"].to_padded_tensor(0).bool(),
        has_picture=torch.stack([among(torch.cat(row), visual_ids).any() for row in tokens]),
        old_log_probs=rows["old_log_probs"].to_padded_tensor(0),
        answers={kind: rows[signal.column].to_padded_tensor(0) for kind, signal in checked.signals.items()},
    )
