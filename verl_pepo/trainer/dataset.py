"""veRL's dataset, with what a run's tools and the reward of `task=custom` need."""

from typing import Any

from verl.utils.dataset.rl_dataset import RLHFDataset

from verl_pepo.data_preprocess.prompts import instruction_in
from verl_pepo.errors import UserError
from verl_pepo.settings import TOOL_DESCRIPTION
from verl_pepo.tools.toolbox import described


class ToolDataset(RLHFDataset):
    """Puts the description of the run's tools into each prompt, so that whatever measures a prompt counts it."""

    describes_tools = True

    def _build_messages(self, example: dict, key: str) -> list[dict]:
        messages = super()._build_messages(example, key)
        description = self.config.get(TOOL_DESCRIPTION)
        return described(messages, description) if description else messages

    def __getitem__(self, index: int) -> dict[str, Any]:
        row = super().__getitem__(index)
        if self.config.get(TOOL_DESCRIPTION) and ("agent_name" in row or row["extra_info"].get("tool_selection")):
            raise UserError(
                f"Row {index} has an agent_name or extra_info.tool_selection, which are for veRL's tool_agent. With "
                "`tools`, every row gets every tool. Remove the column."
            )
        return row


class InstructedDataset(ToolDataset):
    """The rows of `task=custom`. veRL does not show a reward its prompt, so each row notes what its prompt asks for."""

    def __getitem__(self, index: int) -> dict[str, Any]:
        row = super().__getitem__(index)
        asked = {"raw_prompt": row[self.prompt_key]} if self.config.get(TOOL_DESCRIPTION) else {}  # without the tools
        row["extra_info"]["instruction"] = instruction_in(row | asked)
        return row
