"""The response of a method that does not sample."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig

from verl_pepo.data_preprocess.prompts import instruction_in
from verl_pepo.methods.running import Checked

_INSTRUCTION_OF_REWARD = {"geometry": "geometry", "classification": "geometry", "puzzle": "puzzle", "virl39k": "boxed"}


def given_response(config: DictConfig, checked: Checked, row: Mapping[str, Any]) -> str:
    """Asks the method for a row's response. Where a prompt asks for no form, the task's reward may still want one."""
    instruction, reward = instruction_in(row), config.reward.custom_reward_function
    if instruction == "none" and reward.path == "pkg://verl_pepo.rewards.tasks":
        instruction = _INSTRUCTION_OF_REWARD.get(reward.name, instruction)
    return checked.response(str(row["reward_model"]["ground_truth"]), instruction)
