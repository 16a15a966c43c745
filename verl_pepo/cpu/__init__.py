"""The CPU as a veRL platform: the same trainer and workers as on GPUs, over gloo. VERL_PLATFORM=cpu selects it."""

from importlib import import_module

from wrapt import register_post_import_hook

from verl_pepo.patches import gloo_process_group, vllm_cpu_distribution, vllm_cpu_weights


def enable() -> None:
    import_module("verl_pepo.cpu.platform")
    register_post_import_hook(lambda _: import_module("verl_pepo.cpu.engine"), "verl.workers.engine")
    register_post_import_hook(gloo_process_group.apply, "verl.utils.distributed")
    register_post_import_hook(vllm_cpu_weights.apply, "vllm.model_executor.layers.utils")
    vllm_cpu_distribution.apply()
