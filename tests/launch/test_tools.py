"""`tools`, up to where Ray would start."""

import json
import os
import shutil
from unittest.mock import patch

import pytest
from omegaconf import OmegaConf

from tests.runs.launcher import ROOT, small_run
from tests.tools.scripted import FAULTY
from verl_pepo.checkpoints import run_folder
from verl_pepo.checkpoints.resume import check_unused_or_resumable
from verl_pepo.config.resolve import apply, writable
from verl_pepo.config.tools import tool_settings
from verl_pepo.errors import UserError
from verl_pepo.launch import environment
from verl_pepo.launch.resolve import checked_config, resolved

ROLLOUT = "actor_rollout_ref.rollout"
ROOMY = "tools=zoom", "data.max_prompt_length=1500", "data.max_response_length=200"


@pytest.fixture
def resolve(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(environment, "can_fork_workers", lambda config: False)

    def run(*overrides):
        with (
            patch.dict(os.environ),
            resolved(["hardware=cpu", *small_run(tmp_path, tiny()), *overrides]) as (config, _),
        ):
            return config

    return run


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("tools=zom", "neither built in .zoom. nor a .py file"),
        ("tools=true", "tools must be zoom, a .py file"),
        ("tools=[zoom,zoom]", "Two tools are named zoom"),
        ("tool_limits.images=2", "no effect without tools"),
        ("tools=zoom tool_limits.images=0", "nothing to return"),
        ("tools=zoom tool_limits.seconds=0", "tool_limits.seconds must be greater than 0"),
        ("tools=zoom +tool_limits.turns=3", "is not an option"),
        ("tools=zoom algorithm=vppo", "vppo changes the prompt's images"),
        ("tools=zoom algorithm=papo_grpo", "papo.* changes the prompt's images"),
        ("tools=zoom algorithm=sft", "sft trains on given responses"),
        (
            f"tools=zoom {ROLLOUT}.multi_turn.max_assistant_turns=1",
            "max_assistant_turns must be greater than or equal to 2",
        ),
        (f"tools=zoom {ROLLOUT}.multi_turn.function_tool_path=x.py", "for veRL's tool_agent"),
        (f"tools=zoom {ROLLOUT}.agent.default_agent_loop=tool_agent", "a loop of their own"),
        (f"tools=zoom {ROLLOUT}.max_model_len=4200", "must hold a prompt and its response"),
    ],
)
def test_a_mistake_is_named(overrides, message):
    with pytest.raises(UserError, match=message):
        tool_settings(checked_config(overrides.split()))


def test_verls_own_loop_is_left_alone():
    named = f"{ROLLOUT}.agent.default_agent_loop=tool_agent", f"{ROLLOUT}.multi_turn.function_tool_path=x.py"
    assert tool_settings(checked_config(named)) == {}


def test_the_settings_keep_the_users_reward_manager_when_the_driver_applies_them_again():
    config = checked_config(["tools=zoom", "reward.reward_manager.name=dapo"])
    for _ in range(2):
        apply(config, tool_settings(config))
    assert (config.reward.answer_manager.name, config.reward.reward_manager.name) == ("dapo", "AnswerManager")


def test_the_description_counts_in_the_check_and_in_the_filter(resolve):
    from verl.trainer.ppo.utils import create_rl_dataset
    from verl.utils.config import omega_conf_to_dataclass

    with pytest.raises(UserError, match=r"4 of 4 prompts in data\.train_files are over") as error:
        resolve(*ROOMY, "data.max_prompt_length=256")
    longest = int(str(error.value).partition(" tokens.")[0].rpartition(" ")[2])
    limit = f"data.max_prompt_length={longest - 1}", "data.filter_overlong_prompts=True", "data.train_batch_size=2"
    config = writable(resolve(*ROOMY, *limit))
    model = omega_conf_to_dataclass(config.actor_rollout_ref.model)
    assert len(create_rl_dataset(config.data.train_files, config.data, model.tokenizer, model.processor)) == 3


def test_what_would_keep_the_tools_from_the_model_is_refused(resolve):
    with pytest.raises(UserError, match="smallest result takes"):
        resolve(*ROOMY, "data.max_response_length=8")
    with pytest.raises(UserError, match="would not tell the model"):
        resolve(*ROOMY, "data.custom_cls.path=pkg://verl.utils.dataset.rl_dataset", "data.custom_cls.name=RLHFDataset")


def test_a_run_resumes_only_with_its_tools_wherever_their_file_is(resolve, tmp_path):
    config = resolve(*ROOMY, f"tools=[zoom,{FAULTY}]")
    with run_folder.claimed(config, check_unused_or_resumable(config)):
        (tmp_path / "run" / run_folder.METRICS).write_text('{"step": 1, "data": {"a": 1}}\n')
    apply(config, {"tools": ["zoom", shutil.copy(FAULTY, str(tmp_path))]})
    check_unused_or_resumable(config)
    for tools in ("zoom", None):
        apply(config, {"tools": tools})
        with pytest.raises(UserError, match=r"tools was \S*faulty\.py, now not set"):
            check_unused_or_resumable(config)


def test_a_file_in_a_jobs_working_directory_stays_relative(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    config = checked_config(["tools=[zoom,examples/own_tool.py]", f"trainer.default_local_dir={tmp_path}"])
    assert environment.absolute_paths(config)["tools"] == ["zoom", str(ROOT / "examples" / "own_tool.py")]
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", json.dumps({"runtime_env": {"working_dir": "gcs://x.zip"}}))
    assert environment.absolute_paths(config)["tools"] == OmegaConf.to_container(config.tools)
