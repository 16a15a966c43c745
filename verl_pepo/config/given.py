"""The response of a method that does not sample."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

from verl_pepo.data_preprocess.prompts import INSTRUCTION_OF_TASK, instruction_in
from verl_pepo.methods.running import Checked


def given_response(config: DictConfig, checked: Checked, row: Mapping[str, Any]) -> str:
    """Asks the method for a row's response. Where a prompt asks for no form, the task's reward may still want one."""
    instruction, reward = instruction_in(row), config.reward.custom_reward_function
    if instruction == "none" and reward.path == "pkg://verl_pepo.rewards.tasks":
        instruction = INSTRUCTION_OF_TASK.get(reward.name, instruction)
    return checked.response(str(row["reward_model"]["ground_truth"]), instruction)
