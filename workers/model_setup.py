"""What every process of a run needs: the patches of data, processor, rollout and LoRA, and the report of a failure.

The trainer names this module in `model.external_lib`, which veRL imports wherever it loads the model's config.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from torch import Tensor
from wrapt import when_imported

from verl_pepo.checkpoints.pickles import load_state
from verl_pepo.models import family_of, load_processor
from verl_pepo.models.placeholders import collapse_placeholders
from verl_pepo.models.prompts import load_videos_and_images, prompt_length, show_videos
from verl_pepo.models.special_tokens import escape_in_messages
from verl_pepo.patches import (
    cached_rows,
    expanded_vllm_prompt,
    nested_processor_options,
    on_import,
    patch_vllm_models,
    pickled_checkpoints,
    placeholder_past_vocabulary,
    reference_first,
    repeated_processing,
    response_reread_as_prompt,
    rounded_adapters,
    rounded_buffers,
    scattered_groups,
    special_tokens_in_text,
    swallowed_errors,
    unlisted_processors,
    unseen_rewards,
    video_loading,
    video_positions,
    vllm_weight_sync_hang,
)
from verl_pepo.settings import TOOL_LOOP
from verl_pepo.workers import failures, status
from verl_pepo.workers.rollout import GIVEN_RESPONSE, VIEWED

_AGENT_LOOP = "verl.experimental.agent_loop.agent_loop"
_DATASET = "verl.utils.dataset.rl_dataset"
_ENGINE = "verl.workers.engine.fsdp.transformer_impl"
_MODEL_CONFIG = "verl.workers.config.model"
_VLLM_SERVER = "verl.workers.rollout.vllm_rollout.vllm_async_server"


def _prompt_length(processor: Any, *prompt: Any) -> int:
    return prompt_length(family_of(processor.config), processor, *prompt)


def _image_placeholder(processor: Any) -> str:
    return family_of(processor.config).picture_mark(processor)


def _video_positions(processor: Any, input_ids: Tensor, mask: Tensor, inputs: Mapping[str, Any]) -> Tensor:
    family = family_of(processor.config)
    layout = family.as_pictures(processor.config, input_ids[0], inputs)
    return family.position_ids(processor, input_ids, mask, layout)


on_import(_DATASET, nested_processor_options.apply, classes=["RLHFDataset"])
on_import(_DATASET, video_loading.apply_to_dataset, load=load_videos_and_images, length=_prompt_length)
on_import(_DATASET, cached_rows.apply)

on_import(_MODEL_CONFIG, unlisted_processors.apply, load=load_processor)
on_import(_MODEL_CONFIG, video_positions.apply_to_verl, positions=_video_positions)
on_import(_MODEL_CONFIG, special_tokens_in_text.apply, escape=escape_in_messages)

on_import(_AGENT_LOOP, nested_processor_options.apply, classes=["AgentLoopBase", "AgentLoopWorker"])
on_import(_AGENT_LOOP, repeated_processing.apply)  # before the next, so that it sees placeholders and not the response
on_import(_AGENT_LOOP, response_reread_as_prompt.apply, placeholder_of=_image_placeholder)
on_import(_AGENT_LOOP, video_loading.apply_to_loop, show=show_videos)
if status.has_launcher():
    on_import(_AGENT_LOOP, unseen_rewards.apply, waiting=status.waiting_for_a_reward)
on_import("verl.trainer.ppo.v1.agent_loop_tq", swallowed_errors.apply, report=failures.report)
on_import("verl.utils.tokenizer.continuous_token", repeated_processing.apply)
on_import("verl.workers.rollout.llm_server", scattered_groups.apply)

on_import(_VLLM_SERVER, expanded_vllm_prompt.apply, collapse=collapse_placeholders)
on_import(_VLLM_SERVER, placeholder_past_vocabulary.apply)
on_import("verl.workers.rollout.vllm_rollout.vllm_rollout", vllm_weight_sync_hang.apply)
patch_vllm_models()

on_import(_ENGINE, reference_first.apply)
on_import(_ENGINE, rounded_adapters.apply)
on_import(_ENGINE, rounded_buffers.apply)
on_import("verl.utils.checkpoint.fsdp_checkpoint_manager", pickled_checkpoints.apply, load=load_state)
on_import("verl.trainer.ppo.v1.trainer_base", pickled_checkpoints.apply, load=load_state)


@when_imported(_AGENT_LOOP)
def _register_agent_loops(module: ModuleType) -> None:
    module._agent_loop_registry[GIVEN_RESPONSE] = {"_target_": "verl_pepo.workers.rollout.given.GivenResponseLoop"}
    module._agent_loop_registry[VIEWED] = {"_target_": "verl_pepo.workers.rollout.viewed.ViewedLoop"}
    module._agent_loop_registry[TOOL_LOOP] = {"_target_": "verl_pepo.workers.rollout.tools.ToolLoop"}
