"""What every process of a run needs: the patches of processor and rollout, and the report of a failed rollout.

The trainer names this module in `model.external_lib`, which veRL imports wherever it loads the model's config.
"""

from wrapt import register_post_import_hook

from verl_pepo.patches import (
    internvl_processor,
    internvl_vllm_prompt,
    placeholder_past_vocabulary,
    reply_reread_as_prompt,
    vllm_weight_sync_hang,
)
from verl_pepo.workers import failures

register_post_import_hook(internvl_processor.apply, "verl.workers.config.model")
register_post_import_hook(internvl_vllm_prompt.apply, "verl.workers.rollout.vllm_rollout.vllm_async_server")
register_post_import_hook(placeholder_past_vocabulary.apply, "verl.workers.rollout.vllm_rollout.vllm_async_server")
register_post_import_hook(reply_reread_as_prompt.apply, "verl.experimental.agent_loop.agent_loop")
register_post_import_hook(vllm_weight_sync_hang.apply, "verl.workers.rollout.vllm_rollout.vllm_rollout")
register_post_import_hook(failures.report_from, "verl.trainer.ppo.v1.agent_loop_tq")
