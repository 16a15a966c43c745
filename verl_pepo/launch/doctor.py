"""`verl-pepo doctor`: whether this machine, or each node of a cluster, can train."""

import logging
import os
import shutil
import socket
import warnings
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec

from verl_pepo.errors import UserError
from verl_pepo.gpus import (
    ADD_COMPILER,
    INSTALL_GPU,
    WITHOUT_VLLM,
    Gpu,
    check_bfloat16,
    check_vllm_can_compile,
    missing_for_triton,
    needed_driver,
    usable_gpus,
)
from verl_pepo.launch.checks.machine import MEGATRON_PACKAGES
from verl_pepo.launch.environment import worker_variables
from verl_pepo.launch.substitutes import ADD_FLASH_ATTN, WITHOUT_FLASH_ATTN, has_flash_attn
from verl_pepo.network import unreachable_cluster
from verl_pepo.settings import TRAINER_MODE
from verl_pepo.versions import VERL_VERSION, installed_version, supports_installed_verl

_WRITTEN_FOR = {"torch": "2.11.0", "transformers": "5.9.0", "ray": "2.61.0"}
# The modules that must import, with their distribution.
_MEGATRON_MODULES = {
    "transformer_engine.pytorch": "transformer-engine",
    "megatron.core": "megatron-core",
    "megatron.bridge": "megatron-bridge",
}
_SHARED_GB = {"cpu": 1, "gpu": 10, "megatron": 10}


@dataclass(frozen=True)
class Finding:
    subject: str
    found: str
    remedy: str = ""  # empty when all is well


def run_doctor(hardware: str | None) -> None:
    if os.environ.get("RAY_ADDRESS", "local") in ("", "local"):
        reports = [(socket.gethostname(), examine(hardware))]
    else:
        reports = _examine_cluster(hardware)
    for place, findings in reports:
        print(place)
        for finding in findings:
            print(f"  {'FAIL' if finding.remedy else 'ok':4}  {finding.subject:18} {finding.found}  {finding.remedy}")
    if failed := sum(bool(finding.remedy) for _, findings in reports for finding in findings):
        raise UserError(f"{failed} check(s) failed. Each has its remedy above.")


def examine(hardware: str | None, needs_devices: bool = True) -> list[Finding]:
    """Checks the machine that this runs on."""
    hardware, gpus, devices = _devices(hardware, needs_devices)
    shared = shutil.disk_usage("/dev/shm").total / 2**30
    small = f"Give the container --shm-size={_SHARED_GB[hardware]}g." if shared < _SHARED_GB[hardware] else ""

    findings = [_version(name, wanted) for name, wanted in {"verl": VERL_VERSION, **_WRITTEN_FOR}.items()]
    if hardware != "cpu":
        findings += [_vllm(), _flash_attn(), _compilers(gpus)]
    if hardware == "megatron":
        findings += [_importable(module, name, MEGATRON_PACKAGES[name]) for module, name in _MEGATRON_MODULES.items()]
    findings += [devices, Finding("shared memory", f"{shared:.1f} GB", small)]
    if hardware == "gpu" and os.environ.get("CUDA_DEVICE_MAX_CONNECTIONS") == "1":
        findings += [Finding("environment", "CUDA_DEVICE_MAX_CONNECTIONS=1", "Unset it: it is for Megatron only.")]
    return [*findings, _plugin()] if supports_installed_verl() else findings


def _examine_cluster(hardware: str | None) -> list[tuple[str, list[Finding]]]:
    import ray

    from verl_pepo.launch.cluster import on_every_node
    from verl_pepo.workers.failures import describe

    env = worker_variables() | {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}
    try:
        ray.init(runtime_env={"env_vars": env}, log_to_driver=False)
    except ConnectionError as error:
        raise unreachable_cluster(error) from None
    try:
        answers = on_every_node(lambda: examine(hardware, needs_devices=False))  # a head node may have none
    finally:
        ray.shutdown()
    remedy = "Install this package on the node, or submit with --working-dir."
    return [
        (
            f"{node['NodeManagerAddress']}, node {node['NodeID'][:8]}, {node['Resources'].get('GPU', 0):.0f} Ray GPUs",
            [Finding("verl_pepo", describe(answer), remedy)] if isinstance(answer, Exception) else answer,
        )
        for node, answer in answers
    ]


def _version(name: str, wanted: str) -> Finding:
    found = installed_version(name) or "missing"
    return Finding(name, found, "" if found.partition("+")[0] == wanted else f"Run `pip install {name}=={wanted}`.")


def _devices(hardware: str | None, needed: bool) -> tuple[str, list[Gpu], Finding]:
    """Returns the hardware to check for, the usable GPUs and the finding. An unusable GPU still chooses `gpu`."""
    try:
        gpus = usable_gpus()
    except UserError as error:
        hardware = hardware or "gpu"
        remedy = "" if hardware == "cpu" else str(error)
        return hardware, [], Finding("devices", f"no usable GPU; checked for hardware={hardware}", remedy)
    hardware = hardware or ("gpu" if gpus else "cpu")
    remedy = ""
    if hardware != "cpu" and needed and not gpus:
        remedy = f"Check `nvidia-smi` and the container's --gpus; {needed_driver()}."
    elif hardware != "cpu":
        try:
            check_bfloat16(gpus, "The GPU recipes need it.")
        except UserError as error:
            remedy = str(error)
    found = ", ".join(map(str, gpus)) or "no GPU"
    return hardware, gpus, Finding("devices", f"{found}; checked for hardware={hardware}", remedy)


def _vllm() -> Finding:
    if find_spec("vllm"):
        return _importable("vllm", "vllm", INSTALL_GPU)
    return Finding("vllm", f"not installed, so the rollout and `eval` use {WITHOUT_VLLM}. {INSTALL_GPU}")


def _compilers(gpus: list[Gpu]) -> Finding:
    """Only vLLM cannot do without them."""
    try:
        if find_spec("vllm"):
            check_vllm_can_compile(gpus, {})
    except UserError as error:
        return Finding("compilers", "missing", str(error))
    missing = missing_for_triton()
    return Finding("compilers", f"lacks {missing}, so nothing is compiled. {ADD_COMPILER}" if missing else "found")


def _flash_attn() -> Finding:
    try:
        if has_flash_attn():
            return Finding("flash-attn", str(installed_version("flash-attn")))
    except UserError as error:
        return Finding("flash-attn", "broken", str(error))
    return Finding("flash-attn", f"not installed, so FSDP uses {WITHOUT_FLASH_ATTN}. {ADD_FLASH_ATTN}")


def _importable(module: str, distribution: str, remedy: str) -> Finding:
    try:
        import_module(module)
    except Exception as error:  # a compiled extension can fail in any way
        return Finding(distribution, str(error), remedy)
    version = installed_version(distribution)  # vLLM's CPU build has the module, under another name
    return Finding(distribution, version) if version else Finding(distribution, "another build is installed", remedy)


def _plugin() -> Finding:
    # Without a GPU, importing veRL warns that it falls back to NVIDIA's platform, which a run on the CPU does not.
    logging.getLogger("verl.plugin.platform.platform_manager").addFilter(lambda record: False)
    try:
        with warnings.catch_warnings(action="ignore"):
            from verl.trainer.ppo.core_algos import get_adv_estimator_fn
            from verl.trainer.ppo.v1 import get_trainer_cls

            from verl_pepo.methods.loading import Default

        get_trainer_cls(TRAINER_MODE)
        get_adv_estimator_fn(Default.estimators[0])
    except Exception as error:
        return Finding("plugin", str(error), "Reinstall this package, and leave VERL_USE_EXTERNAL_PLUGINS unset.")
    return Finding("plugin", "veRL has PEPO's trainer and estimators")
