"""One file per fault in veRL, vLLM or Ray that we correct.

Each has a test that shows the fault without the patch. When that test fails on a newer release, the patch goes.
"""

from functools import cache

from wrapt import register_post_import_hook


@cache
def patch_vllm_models() -> None:
    """For the process that hands vLLM its prompts. Each patch is applied when vLLM imports that model."""
    from verl_pepo.patches import video_positions, vllm_first_timestamp, vllm_unequal_videos

    patch_vllm_loading()
    for model, apply in (
        ("qwen2_5_vl", video_positions.apply_to_vllm),
        ("qwen3_vl", vllm_first_timestamp.apply),
        ("llava_onevision", vllm_unequal_videos.apply),
    ):
        register_post_import_hook(apply, f"vllm.model_executor.models.{model}")


@cache
def patch_vllm_loading() -> None:
    """Applies the patches without which vLLM cannot run some exports. They change no output of a model that it can.

    Any vLLM that is installed beside this package calls it in each of its processes, as a plugin.
    """
    from verl_pepo.patches import vllm_globbed_folder, vllm_single_tile

    register_post_import_hook(vllm_single_tile.apply, "vllm.model_executor.models.idefics3")
    register_post_import_hook(vllm_globbed_folder.apply, "vllm.model_executor.model_loader.default_loader")
