"""veRL's device interface, answered for the CPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import psutil
import torch
from verl.plugin.platform.platform_base import PlatformBase
from verl.plugin.platform.platform_manager import PlatformRegistry


def _nothing(*args: Any, **kwargs: Any) -> None:
    """A CPU has no device cache, device selection or device profiler to act on."""


def _process_memory(*args: Any) -> int:
    return psutil.Process().memory_info().rss


def _machine_memory(*args: Any) -> tuple[int, int]:
    memory = psutil.virtual_memory()
    return memory.available, memory.total


def _device_module() -> ModuleType:
    """Returns `torch.cpu`, with the parts of `torch.cuda` that veRL calls."""
    module = ModuleType("cpu")
    vars(module).update(
        {name: getattr(torch.cpu, name) for name in torch.cpu.__all__},
        empty_cache=_nothing,
        ipc_collect=_nothing,
        memory_allocated=_process_memory,
        memory_reserved=_process_memory,
        max_memory_allocated=_process_memory,
        max_memory_reserved=_process_memory,
        mem_get_info=_machine_memory,
        get_device_name=lambda *args: "CPU",
        get_rng_state=torch.get_rng_state,
        set_rng_state=torch.set_rng_state,
        manual_seed=torch.manual_seed,
        manual_seed_all=torch.manual_seed,
    )
    return module


@PlatformRegistry.register(platform="cpu")
class CpuPlatform(PlatformBase):
    device_name = "cpu"
    vendor_name = "cpu"
    device_module = _device_module()

    set_device = synchronize = set_allocator_settings = empty_cache = _nothing
    profiler_start = profiler_stop = cudart = _nothing

    def is_available(self) -> bool:
        return True

    def current_device(self) -> str:
        # veRL passes this to `Tensor.to`, where an index would mean a GPU.
        return "cpu"

    def device_count(self) -> int:
        return 1

    def manual_seed(self, seed: int) -> None:
        torch.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_device_capability(self, device_index: int = 0) -> tuple[None, None]:
        return None, None

    def communication_backend_name(self) -> str:
        return "gloo"

    def is_ipc_supported(self) -> bool:
        return False

    def ray_resource_name(self) -> str:
        # veRL counts only GPU and NPU resources, so each CPU rank takes one of Ray's logical GPUs.
        return "GPU"

    def visible_devices_envvar(self) -> str:
        return "CUDA_VISIBLE_DEVICES"

    def ray_noset_envvars(self) -> list[str]:
        return ["RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES"]

    @contextmanager
    def nvtx_range(self, msg: str) -> Iterator[None]:
        yield
