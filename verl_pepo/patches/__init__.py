"""One file per fault in veRL, vLLM, Ray or Python that we correct.

Each has a test that shows the fault without the patch. When that test fails on a newer release, the patch goes.
A patch is either handed to `on_import`, or is `recorded` and called directly, so that `active` knows of it.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import ParamSpec, TypeVar

from wrapt import register_post_import_hook

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_applied: set[str] = set()


def active() -> list[str]:
    """Returns the names of the patches that have been applied in this process."""
    return sorted(_applied)


def recorded(apply: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes a patch count as active once this function of it has run."""

    @wraps(apply)
    def apply_and_record(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        result = apply(*args, **kwargs)
        _applied.add(apply.__module__.rpartition(".")[2])
        return result

    return apply_and_record


def on_import(module: str, apply: Callable[..., None], **helpers: object) -> None:
    """Calls `apply` with the module and the helpers once it is imported. Patches of one module keep their order."""
    register_post_import_hook(partial(recorded(apply), **helpers), module)


@cache
def patch_vllm_models() -> None:
    """Patches vLLM's models in the process that hands it its prompts."""
    from verl_pepo.patches import video_positions, vllm_first_timestamp, vllm_newline_after_image, vllm_unequal_videos

    patch_vllm_loading()
    on_import("vllm.model_executor.models.qwen2_5_vl", video_positions.apply_to_vllm)
    on_import("vllm.model_executor.models.qwen3_vl", vllm_first_timestamp.apply)
    on_import("vllm.model_executor.models.gemma3_mm", vllm_newline_after_image.apply)
    on_import("vllm.model_executor.models.llava_onevision", vllm_unequal_videos.apply)


@cache
def patch_vllm_loading() -> None:
    """Applies the patches without which vLLM cannot run some exports. They change no output of a model that it can.

    Any vLLM that is installed beside this package calls it in each of its processes, as a plugin.
    """
    from verl_pepo.patches import vllm_globbed_folder, vllm_single_tile

    on_import("vllm.model_executor.models.idefics3", vllm_single_tile.apply)
    on_import("vllm.model_executor.model_loader.default_loader", vllm_globbed_folder.apply)
