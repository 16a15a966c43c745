"""One file per fault in veRL, vLLM or Ray that we correct.

Each has a test that shows the fault without the patch. When that test fails on a newer release, the patch goes.
"""

from functools import cache

from wrapt import register_post_import_hook


@cache
def patch_vllm_models() -> None:
    """For the process that hands vLLM its prompts. Each patch is applied when vLLM imports that model."""
    from verl_pepo.patches import video_positions, vllm_first_timestamp, vllm_single_tile, vllm_unequal_videos

    for model, apply in (
        ("qwen2_5_vl", video_positions.apply_to_vllm),
        ("qwen3_vl", vllm_first_timestamp.apply),
        ("idefics3", vllm_single_tile.apply),
        ("llava_onevision", vllm_unequal_videos.apply),
    ):
        register_post_import_hook(apply, f"vllm.model_executor.models.{model}")


@cache
def patch_vllm_loader() -> None:
    """For the processes in which vLLM reads the weights."""
    from verl_pepo.patches import vllm_globbed_folder

    register_post_import_hook(vllm_globbed_folder.apply, "vllm.model_executor.model_loader.default_loader")
