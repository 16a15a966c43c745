"""The patches that concern a model's processor, for every process of a run.

The trainer names this module in `model.external_lib`, which veRL imports wherever it loads the model's config.
"""

from wrapt import register_post_import_hook

from verl_pepo.patches import internvl_processor, internvl_vllm_prompt, reply_reread_as_prompt

register_post_import_hook(internvl_processor.apply, "verl.workers.config.model")
register_post_import_hook(internvl_vllm_prompt.apply, "verl.workers.rollout.vllm_rollout.vllm_async_server")
register_post_import_hook(reply_reread_as_prompt.apply, "verl.experimental.agent_loop.agent_loop")
