"""The metrics of tools, and what a reward is shown."""

import asyncio

import numpy as np
import pytest
import torch
from tensordict import TensorDict
from verl import DataProto
from verl.trainer.ppo.reward import load_reward_manager

from verl_pepo.config.resolve import apply, writable
from verl_pepo.config.tools import tool_settings
from verl_pepo.demo.model import build_processor
from verl_pepo.launch.resolve import checked_config
from verl_pepo.trainer.tool_use import ToolUse


@pytest.mark.parametrize(
    ("counts", "warning"),
    [
        ({}, "None of the first 64 responses called a tool"),
        ({"calls": 1, "length_limit": 1}, "64 of the first 64 tool calls ended in tools/length_limit. Raise"),
        ({"calls": 3, "raised": 1}, None),
    ],
)
def test_it_warns_once_when_the_tools_are_of_no_use(caplog, counts, warning):
    use = ToolUse()
    for _ in range(4):
        metrics = use.add_step([{"tool_counts": counts, "turns": ["a", "b"]}] * 32, [[1, 0, 1, 1]] * 32)
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)
    assert (metrics["tools/calls"], metrics["tools/turns"]) == (counts.get("calls", 0), 2)
    assert (metrics["tools/used_fraction"], metrics["tools/token_fraction"]) == (bool(counts), 0.25)


def test_dapos_manager_grades_the_last_turn_and_penalises_the_whole_length():
    tokenizer = build_processor().tokenizer
    before, last = (tokenizer(f"<think>a</think><answer>{n}</answer>").input_ids for n in (1, 2))
    penalty = "{max_resp_len: 12, overlong_buffer_cfg: {enable: true, len: 6, penalty_factor: 0.5, log: false}}"
    config = checked_config(["tools=zoom", "reward.reward_manager.name=dapo", f"+reward.reward_kwargs={penalty}"])
    apply(config, tool_settings(config))
    tensors = {"responses": torch.tensor([before + last]), "attention_mask": torch.ones(1, 20, dtype=torch.long)}
    row = {"data_source": "own", "reward_model": {"ground_truth": "2"}, "tool_extra_fields": {"answer_start": 6}}
    data = DataProto(TensorDict(tensors, 1), {name: np.array([value], dtype=object) for name, value in row.items()})

    async def score():
        return await load_reward_manager(writable(config), tokenizer).run_single(data)

    assert float(asyncio.run(score())["reward_score"]) == 2 - 0.5
