"""What veRL loads through its `verl.plugins` entry point, in every process.

It only adds names to veRL's registries, each when veRL imports that registry, so a job that uses none of the names
runs as before. The patches are applied by our trainer and workers, and the CPU platform by VERL_PLATFORM=cpu.
"""

import os
from importlib import import_module
from types import ModuleType

from wrapt import register_post_import_hook, when_imported

from verl_pepo.settings import LAUNCH
from verl_pepo.versions import supports_installed_verl


def _register() -> None:
    register_post_import_hook(lambda _: import_module("verl_pepo.trainer.estimators"), "verl.trainer.ppo.core_algos")
    register_post_import_hook(lambda _: import_module("verl_pepo.trainer.trainers"), "verl.trainer.ppo.v1")

    @when_imported("verl.workers.rollout.base")
    def _adapter(module: ModuleType) -> None:
        module._ROLLOUT_REGISTRY["transformers", "async"] = "verl_pepo.workers.rollout.adapter.TransformersAdapter"

    @when_imported("verl.workers.rollout.replica")
    def _replica(module: ModuleType) -> None:
        module.RolloutReplicaRegistry.register(
            "transformers", lambda: import_module("verl_pepo.workers.rollout.replica").TransformersReplica
        )

    if launch := os.environ.get(LAUNCH):
        import_module("verl_pepo.workers.process_registry").join(launch)
        import_module("verl_pepo.workers.status").send_warnings()
        import_module("verl_pepo.patches").patch_vllm_loading()  # an uploaded checkout has no entry point for vLLM
    if os.environ.get("VERL_PEPO_LOOPBACK"):  # set by our own local launch; it reaches vLLM's processes too
        import_module("verl_pepo.patches.loopback_rendezvous").apply()
    if os.environ.get("VERL_PLATFORM", "").strip().lower() == "cpu":
        import_module("verl_pepo.cpu").enable()


if supports_installed_verl():
    _register()
