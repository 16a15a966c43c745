"""What every process of a run needs: the patches of data, processor, rollout and LoRA, and the report of a failure.

The trainer names this module in `model.external_lib`, which veRL imports wherever it loads the model's config.
"""

from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import Any

from torch import Tensor
from wrapt import register_post_import_hook, when_imported

from verl_pepo.checkpoints.pickles import load_state
from verl_pepo.models import family_of, load_processor
from verl_pepo.models.placeholders import collapse_placeholders
from verl_pepo.models.prompts import load_videos_and_images, prompt_length, show_videos
from verl_pepo.models.special_tokens import escape_in_messages
from verl_pepo.patches import (
    cached_rows,
    expanded_vllm_prompt,
    nested_processor_options,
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
    unlisted_processors,
    video_loading,
    video_positions,
    vllm_weight_sync_hang,
)
from verl_pepo.settings import TOOL_LOOP
from verl_pepo.workers import failures, status
from verl_pepo.workers.rollout import GIVEN_RESPONSE

_VLLM_SERVER = "verl.workers.rollout.vllm_rollout.vllm_async_server"

register_post_import_hook(partial(expanded_vllm_prompt.apply, collapse=collapse_placeholders), _VLLM_SERVER)
register_post_import_hook(placeholder_past_vocabulary.apply, _VLLM_SERVER)
register_post_import_hook(repeated_processing.apply, "verl.utils.tokenizer.continuous_token")
register_post_import_hook(scattered_groups.apply, "verl.workers.rollout.llm_server")
register_post_import_hook(vllm_weight_sync_hang.apply, "verl.workers.rollout.vllm_rollout.vllm_rollout")
patch_vllm_models()
register_post_import_hook(reference_first.apply, "verl.workers.engine.fsdp.transformer_impl")
register_post_import_hook(rounded_adapters.apply, "verl.workers.engine.fsdp.transformer_impl")
register_post_import_hook(rounded_buffers.apply, "verl.workers.engine.fsdp.transformer_impl")
register_post_import_hook(failures.report_from, "verl.trainer.ppo.v1.agent_loop_tq")
for _name in ("verl.utils.checkpoint.fsdp_checkpoint_manager", "verl.trainer.ppo.v1.trainer_base"):
    register_post_import_hook(partial(pickled_checkpoints.apply, load=load_state), _name)


@when_imported("verl.utils.dataset.rl_dataset")
def _patch_dataset(module: ModuleType) -> None:
    nested_processor_options.apply(module.RLHFDataset)
    video_loading.apply_to_dataset(
        module.RLHFDataset,
        load_videos_and_images,
        lambda processor, *prompt: prompt_length(family_of(processor.config), processor, *prompt),
    )
    cached_rows.apply(module)


def _video_positions(processor: Any, input_ids: Tensor, mask: Tensor, inputs: Mapping[str, Any]) -> Tensor:
    family = family_of(processor.config)
    layout = family.as_pictures(processor.config, input_ids[0], inputs)
    return family.position_ids(processor, input_ids, mask, layout)


@when_imported("verl.workers.config.model")
def _patch_processors(module: ModuleType) -> None:
    unlisted_processors.apply(module, load_processor)
    video_positions.apply_to_verl(module, _video_positions)
    special_tokens_in_text.apply(module, escape=escape_in_messages)


@when_imported("verl.experimental.agent_loop.agent_loop")
def _patch_agent_loop(module: ModuleType) -> None:
    nested_processor_options.apply(module.AgentLoopBase, module.AgentLoopWorker)
    repeated_processing.apply(module)  # first, so that it sees the marks and not the response
    response_reread_as_prompt.apply(module, lambda processor: family_of(processor.config).picture_mark(processor))
    video_loading.apply_to_loop(module, show_videos)
    status.report_rewards_from(module)
    module._agent_loop_registry[GIVEN_RESPONSE] = {"_target_": "verl_pepo.workers.rollout.given.GivenResponseLoop"}
    module._agent_loop_registry[TOOL_LOOP] = {"_target_": "verl_pepo.workers.rollout.tools.ToolLoop"}
