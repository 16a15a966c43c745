"""One file per fault in veRL, vLLM or Ray that we correct.

Each has a test that shows the fault without the patch. When that test fails on a newer release, the patch goes.
"""

from functools import cache

from wrapt import register_post_import_hook


@cache
def patch_vllm_models() -> None:
    """For the process that hands vLLM its prompts. Each patch is applied when vLLM imports that model."""
    from verl_pepo.patches import video_positions, vllm_single_tile, vllm_unequal_videos

    for model, apply in (
        ("qwen2_5_vl", video_positions.apply_to_vllm),
        ("idefics3", vllm_single_tile.apply),
        ("llava_onevision", vllm_unequal_videos.apply),
    ):
        register_post_import_hook(apply, f"vllm.model_executor.models.{model}")
