"""The GPUs that torch can use, and what they need of the machine.

torch counts them through NVML, which also lists those on which CUDA cannot start.
"""

import os
import shutil
import sysconfig
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pynvml
import torch

from verl_pepo.errors import UserError

GIB = 2**30
INSTALL_GPU = "Run `make install-gpu` in the checkout, and activate .venv-gpu."
USE_CPU = "To work on the CPU instead, put CUDA_VISIBLE_DEVICES= before the command."
WITHOUT_VLLM = "Transformers, which is slower: it decodes without CUDA graphs or fused attention"
ADD_COMPILER = "On Debian or Ubuntu, run `apt-get install gcc python3-dev`."
_OLDEST_DRIVER = {"12": 525, "13": 580}  # by CUDA's major version
_HALF_UPDATED = "half updated"


@dataclass(frozen=True)
class Gpu:
    name: str
    memory: int  # in bytes
    generation: int  # the major number of its compute capability

    @property
    def has_bfloat16(self) -> bool:
        """Whether it is in the hardware. torch would emulate it, and vLLM would not."""
        return self.generation >= 8

    def __str__(self) -> str:
        return f"{self.name} ({self.memory / GIB:.1f} GiB)"


def usable_gpus(instead: str = "") -> list[Gpu]:
    """Returns the GPUs that this process is given. If CUDA cannot use them, the error ends with `instead`.

    This creates no CUDA context, which would take memory from the workers.
    """
    with warnings.catch_warnings(action="ignore"):  # starting CUDA raises what these warn of
        is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
        if is_hidden or not (torch.cuda.is_available() or torch.cuda.device_count() or _driver()):
            return []
        try:
            torch.cuda.init()
            found = [torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())]
        except (AssertionError, RuntimeError, torch.cuda.DeferredCudaCallError) as error:
            raise UserError(f"This machine has a GPU, but {_why_cuda_fails(error)} {instead}".strip()) from None
    return [Gpu(gpu.name, gpu.total_memory, gpu.major) for gpu in found]


def gpu_memories() -> list[int]:
    """Returns the bytes of each of this machine's GPUs, also in a process from which Ray hides them."""
    pynvml.nvmlInit()
    try:
        handles = map(pynvml.nvmlDeviceGetHandleByIndex, range(pynvml.nvmlDeviceGetCount()))
        return [pynvml.nvmlDeviceGetMemoryInfo(handle).total for handle in handles]
    finally:
        pynvml.nvmlShutdown()


def check_bfloat16(gpus: list[Gpu], remedy: str) -> None:
    if old := next((gpu for gpu in gpus if not gpu.has_bfloat16), None):
        raise UserError(f"{old.name} has no bfloat16, which came with Ampere (compute capability 8.0). {remedy}")


def missing_for_triton() -> str | None:
    """Returns what Triton would miss when it first compiles a kernel, minutes into the run."""
    if not any(map(shutil.which, [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"])):
        return "a C compiler"
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")  # as Triton reads Debian's
    return None if Path(sysconfig.get_paths(scheme)["include"], "Python.h").is_file() else "Python's headers"


def check_vllm_can_compile(gpus: list[Gpu], vllm_options: Mapping[str, Any], instead: str = "") -> None:
    """vLLM compiles Triton's kernels as it starts, and on compute capability 10 FlashInfer's too."""
    if missing := missing_for_triton():
        raise UserError(f"This machine lacks {missing}, with which vLLM compiles. {ADD_COMPILER} {instead}".strip())
    attention = vllm_options.get("attention_backend") or (vllm_options.get("attention_config") or {}).get("backend")
    uses_flashinfer = attention.upper() == "FLASHINFER" if attention else any(gpu.generation == 10 for gpu in gpus)
    if uses_flashinfer and not shutil.which(nvcc := _flashinfers_nvcc()):
        raise UserError(
            f"vLLM's attention here is FlashInfer, which compiles with nvcc, and there is no {nvcc}. Install CUDA 13's "
            f"toolkit, or point CUDA_HOME at it. {instead}".strip()
        )


def _flashinfers_nvcc() -> str:
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    usual = f"{home}/bin/nvcc" if home else shutil.which("nvcc") or "/usr/local/cuda/bin/nvcc"
    return os.environ.get("FLASHINFER_NVCC", usual)


def avoid_cudnn_attention() -> None:
    """Keeps this process from cuDNN's attention, which torch 2.11 prefers on Hopper and Blackwell.

    It plans anew for each shape, and so for each decoded token, and has given NaN gradients under a mask.
    """
    torch.backends.cuda.enable_cudnn_sdp(False)


def precision(name: str) -> torch.dtype:
    """Returns the dtype for a name as veRL or vLLM spell it. vLLM's `auto` is bfloat16 on our GPUs."""
    if name in ("fp16", "float16", "half"):
        return torch.float16
    return torch.float32 if name in ("fp32", "float32", "float") else torch.bfloat16


def needed_driver() -> str:
    """Returns a clause that names the driver which the installed torch needs."""
    oldest = _OLDEST_DRIVER.get(str(torch.version.cuda).partition(".")[0])
    driver = f"NVIDIA's driver {oldest} or newer" if oldest else "a driver that supports it"
    return f"torch is built for CUDA {torch.version.cuda} and needs {driver}"


def _why_cuda_fails(error: Exception) -> str:
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built without CUDA. {INSTALL_GPU}"
    driver = _driver()
    if driver == _HALF_UPDATED:
        return "the NVIDIA driver's library and its kernel module differ in version, as after an update. Reboot."
    if driver and int(driver.partition(".")[0]) < _OLDEST_DRIVER.get(str(torch.version.cuda).partition(".")[0], 0):
        return f"its driver, {driver}, is too old: {needed_driver()}. Update the driver."
    cause = str(error).strip().splitlines()[0]
    return f"CUDA does not start ({cause}). Check `nvidia-smi` and CUDA_VISIBLE_DEVICES; {needed_driver()}."


def _driver() -> str | None:
    """Returns the driver's version, if it has a GPU. Unlike torch's count, this works with any build of torch."""
    try:
        pynvml.nvmlInit()
        try:
            return pynvml.nvmlSystemGetDriverVersion() if pynvml.nvmlDeviceGetCount() else None
        finally:
            pynvml.nvmlShutdown()
    except pynvml.NVMLError as error:
        return _HALF_UPDATED if error.value == pynvml.NVML_ERROR_LIB_RM_VERSION_MISMATCH else None
