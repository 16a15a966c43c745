"""What `tools` changes in a run's config, and what it cannot be joined with."""

from functools import partial
from typing import Any

from omegaconf import DictConfig, OmegaConf
from PIL import Image

from verl_pepo.config.checks.model import verl_model_config
from verl_pepo.errors import UserError
from verl_pepo.methods.loading import chosen
from verl_pepo.models.prompts import load_image
from verl_pepo.settings import TOOL_DESCRIPTION, TOOL_LOOP, Changes
from verl_pepo.tools.conversation import Template
from verl_pepo.tools.functions import Result
from verl_pepo.tools.toolbox import LIMIT_KEYS, MULTI_TURN, Toolbox, sources_in, toolbox_of

_ROLLOUT = "actor_rollout_ref.rollout"
_LOOP = f"{_ROLLOUT}.agent.default_agent_loop"
_DATASET, _MANAGER = "pkg://verl_pepo.trainer.dataset", "pkg://verl_pepo.workers.rollout.tools"
_OWN_FILE = "That is for veRL's tool_agent; docs/tools.md shows how `tools` takes a file"
_VLLM_LIMIT = "vLLM would fail on a response with more images, and tool_limits.images is the limit"
# Each key with the one value that it may have, and why.
_FIXED = (
    (f"{MULTI_TURN}.tool_config_path", None, _OWN_FILE),
    (f"{MULTI_TURN}.function_tool_path", None, _OWN_FILE),
    (f"{MULTI_TURN}.format", "hermes", "A call is always JSON in <tool_call> tags"),
    (f"{MULTI_TURN}.max_user_turns", None, "max_assistant_turns is the limit"),
    (f"{MULTI_TURN}.use_inference_chat_template", False, "The model's tokens are always kept as it wrote them"),
    (f"{_ROLLOUT}.ignore_eos", False, "No turn would end"),
    (f"{_ROLLOUT}.limit_images", None, _VLLM_LIMIT),
    (f"{_ROLLOUT}.engine_kwargs.vllm.limit_mm_per_prompt.image", None, _VLLM_LIMIT),
    ("reward.reward_model.enable", False, "A reward model would read the tools' text as the model's"),
)


def tool_settings(config: DictConfig) -> Changes:
    """Returns no change without tools, or for a config that has these settings already."""
    if not (toolbox := _toolbox(config)):
        return {}
    _check(config)
    changes: Changes = {
        _LOOP: TOOL_LOOP,
        f"{MULTI_TURN}.enable": True,
        LIMIT_KEYS["turns"]: toolbox.limits.turns,
        f"data.{TOOL_DESCRIPTION}": toolbox.description,
    }
    if not config.data.custom_cls.path:
        changes |= {"data.custom_cls.path": _DATASET, "data.custom_cls.name": "ToolDataset"}
    if (manager := config.reward.reward_manager).module.path != _MANAGER:
        changes["reward.answer_manager"] = OmegaConf.to_container(manager)
        ours = {"source": "importlib", "name": "AnswerManager", "module.path": _MANAGER}
        changes |= {f"reward.reward_manager.{name}": value for name, value in ours.items()}
    return changes


def check_tools_reach_the_model(config: DictConfig) -> None:
    """Whether the dataset and the chat template tell the model of its tools, and a result fits in a response."""
    if not (toolbox := _toolbox(config)):
        return
    from verl.utils.dataset.rl_dataset import get_dataset_class

    if not getattr(get_dataset_class(config.data), "describes_tools", False):
        raise UserError(
            f"data.custom_cls ({config.data.custom_cls.name}) would not tell the model of its tools. Derive it from "
            "verl_pepo.trainer.dataset.ToolDataset."
        )
    model = verl_model_config(config)
    template = Template(model.processor, config.data.apply_chat_template_kwargs)
    template.check(toolbox.description)
    images = [load_image({"image": Image.new("RGB", (1, 1))}, model.processor)] if "zoom" in toolbox.sources else []
    options: Any = OmegaConf.to_container(config.data.mm_processor_kwargs)
    if (least := len(template.tokens(-1, [Result("", images)], options))) >= config.data.max_response_length:
        raise UserError(
            f"A tool's smallest result takes {least} tokens of the response, and data.max_response_length is "
            f"{config.data.max_response_length}. Raise it, or shrink images with data.mm_processor_kwargs."
        )


def _toolbox(config: DictConfig) -> Toolbox | None:
    return toolbox_of(partial(OmegaConf.select, config))


def _check(config: DictConfig) -> None:
    checked, rollout = chosen(config.algorithm), config.actor_rollout_ref.rollout
    if not checked.samples:
        raise UserError(f"{checked.source} trains on given responses, which call no tools. Drop tools.")
    if checked.changes_images(rollout.n):
        raise UserError(
            f"{checked.source} changes the prompt's images, and a tool would show them unchanged. Drop tools, or "
            "choose another algorithm."
        )
    if (loop := OmegaConf.select(config, _LOOP)) not in ("single_turn_agent", TOOL_LOOP):
        raise UserError(f"{_LOOP}={loop} cannot be joined with tools, which have a loop of their own. Drop one.")
    for key, needed, why in _FIXED:
        if (value := OmegaConf.select(config, key)) != needed:
            raise UserError(f"{key}={value} cannot be joined with tools. {why}. Drop one of the two.")
    if (rollout.max_model_len or float("inf")) < (total := rollout.prompt_length + rollout.response_length):
        raise UserError(f"With tools, {_ROLLOUT}.max_model_len must hold a prompt and its response. Set it to {total}.")
    limits = config.get("tool_limits") or {}
    for name in limits.keys() - {key.removeprefix("tool_limits.") for key in LIMIT_KEYS.values()}:
        raise UserError(f"tool_limits.{name} is not an option. The options are: images, seconds, processes.")
    if limits.get("images") == 0 and "zoom" in sources_in(config.tools):
        raise UserError("tool_limits.images=0 leaves zoom nothing to return. Give 1 or more.")
