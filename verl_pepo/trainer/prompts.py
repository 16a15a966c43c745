"""What the driver adds to a batch of prompts for the method: given responses, rollouts' views, other rows' images."""

from collections.abc import Sequence
from typing import Any

from omegaconf import DictConfig
from tensordict import TensorDict
from verl.utils import tensordict_utils as tu

from verl_pepo.config.given import given_response
from verl_pepo.config.plan import StepPlan
from verl_pepo.errors import UserError
from verl_pepo.models.chat import response_tokens
from verl_pepo.workers.rollout import GIVEN_RESPONSE, VIEWED
from verl_pepo.workers.views import OTHER_IMAGE, other_image, step_seed


def add_columns(
    prompts: TensorDict, plan: StepPlan, config: DictConfig, processor: Any, dataset: Sequence[dict]
) -> None:
    checked, columns = plan.run.method, dict[str, list]()
    rollout_views = [view for view in checked.rollout_views(config.actor_rollout_ref.rollout.n) if view]
    if not checked.samples:
        fields = {name: tu.get(prompts, name) for name in ("raw_prompt", "reward_model", "extra_info")}
        rows = (dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True))
        # Here, since the agent loop's threads share one tokenizer, and this call changes its settings.
        columns[GIVEN_RESPONSE] = [response_tokens(processor, given_response(config, checked, row)) for row in rows]
        columns["agent_name"] = [GIVEN_RESPONSE] * len(prompts)
    elif rollout_views:
        if "agent_name" in prompts:
            raise UserError(f"{checked.source} has an agent loop of its own. Remove the data's column agent_name.")
        columns |= {VIEWED: [plan.total] * len(prompts), "agent_name": [VIEWED] * len(prompts)}
    if any(view.needs_other for view in [*checked.views, *rollout_views]):
        seed = step_seed(plan.run.seed, plan.number)
        columns[OTHER_IMAGE] = [
            other_image(list(messages), lambda row: dataset[row]["raw_prompt"], len(dataset), seed)
            for messages in tu.get(prompts, "raw_prompt")
        ]
    for name, values in columns.items():
        tu.assign_non_tensor_stack(prompts, name, values)
