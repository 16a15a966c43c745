"""A step as the driver hands it to a method, with the test in place of the queue."""

import numpy as np
import torch
from tensordict import TensorDict
from transformers import Qwen2_5_VLConfig

from verl_pepo.config.plan import Plan
from verl_pepo.config.savings import Savings
from verl_pepo.methods import Step

MODEL = Qwen2_5_VLConfig()


def nested(tensors):
    return torch.nested.as_nested_tensor(list(tensors), layout=torch.jagged)


def padded(rows):
    return torch.nn.utils.rnn.pad_sequence([torch.as_tensor(row) for row in rows], batch_first=True)


def plan_for(algorithm, visual_ids=(MODEL.image_token_id,)):
    """A run's plan without savings."""
    return Plan(dict(algorithm), Savings(), {}, tuple(visual_ids), 0, {}, "token-mean", None, {}, None)


def driver_step(plan, keys, rewards, columns):
    """`columns` has a list of rows for each of the actor's fields. Returns the step and its token advantages."""
    from verl.protocol import DataProto
    from verl.trainer.ppo.v1.utils import compute_advantage_for_multi_trajectories
    from verl.workers.utils.padding import response_to_nested

    from verl_pepo.trainer import credit, estimators  # noqa: F401, which registers them

    data = TensorDict({name: nested(map(torch.as_tensor, rows)) for name, rows in columns.items()}, len(keys))
    mask = padded(columns["response_mask"])
    scores = torch.zeros(mask.shape).index_copy(1, torch.tensor([0]), torch.tensor(rewards).float().unsqueeze(1))
    groups = np.array([key.partition("_")[0] for key in keys], dtype=object)
    grpo = compute_advantage_for_multi_trajectories(
        DataProto.from_dict({"token_level_rewards": scores, "response_mask": mask}, {"uid": groups}),
        keys,
        "grpo",
        norm_adv_by_std_in_grpo=plan.run.algorithm.get("norm_adv_by_std_in_grpo", True),
    )
    data["rm_scores"] = response_to_nested(scores, data["response_mask"])
    data["advantages"] = response_to_nested(grpo.batch["advantages"], data["response_mask"])
    step = credit.step_of(data, keys, plan, None)
    return step, credit.token_advantages(step, scores, plan)


def step_of(old_log_probs, answers, groups=None, has_picture=None):
    """From lists of numbers, with an advantage of 1 for each response."""
    ones = torch.ones(len(old_log_probs))
    return Step(
        mask=padded([[True] * len(row) for row in old_log_probs]),
        has_picture=torch.tensor(has_picture) if has_picture else ones.bool(),
        old_log_probs=padded(old_log_probs).float(),
        answers={kind: padded(rows).float() for kind, rows in answers.items()},
        token_ids=padded([[len(row) + 7 * index] * len(row) for index, row in enumerate(old_log_probs)]),
        speller=None,
        groups=torch.tensor(groups) if groups else 0 * ones.long(),
        rewards=ones,
        advantages=ones,
        number=1,
        total=1,
    )
