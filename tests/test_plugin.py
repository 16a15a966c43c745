"""Installing the package adds names to veRL's registries and changes nothing else."""

import json
import os
import subprocess
import sys
from importlib.metadata import entry_points

from verl_pepo.methods.loading import built_in
from verl_pepo.patches import patch_vllm_loading

# Lists what in veRL, Ray, torch or Transformers is our code, after the imports of a stock job.
PROBE = """
import json, sys
import verl.trainer.main_ppo, verl.trainer.ppo.v1, verl.experimental.agent_loop.agent_loop
from verl.trainer.ppo.core_algos import ADV_ESTIMATOR_REGISTRY
from verl.trainer.ppo.v1.trainer_base import get_trainer_cls
from verl.workers.engine.base import EngineRegistry

def ours(value):
    return type(value).__name__ in ("function", "type", "ABCMeta") and str(value.__module__).startswith("verl_pepo")

replaced = []
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] in ("verl", "ray", "torch", "transformers"):
        for key, value in list(vars(module).items()):
            members = vars(value).values() if type(value) is type else ()
            if ours(value) or any(map(ours, members)):
                replaced.append(f"{name}.{key}")
print(json.dumps({
    "replaced": replaced,
    "estimators": sorted(name for name, each in ADV_ESTIMATOR_REGISTRY.items() if ours(getattr(each, "func", 0))),
    "trainers": [get_trainer_cls(mode).__name__ for mode in ("sync", "pepo_sync")],
    "our_stock_engines": "verl_pepo" in repr(EngineRegistry._engines["language_model"]),
    "cpu_platform": "verl_pepo.cpu.platform" in sys.modules,
}))
"""


def test_a_stock_job_finds_our_names_and_none_of_our_patches(tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("VERL_")}
    output = subprocess.check_output([sys.executable, "-c", PROBE], env=env, cwd=tmp_path, text=True)
    assert json.loads(output.splitlines()[-1]) == {
        "replaced": [],
        "estimators": sorted(built_in()),
        "trainers": ["PPOTrainerSync", "PepoTrainer"],
        "our_stock_engines": False,
        "cpu_platform": False,
    }


def test_vllm_finds_its_plugin():
    (plugin,) = {entry.load() for entry in entry_points(group="vllm.general_plugins", name="verl_pepo")}
    assert plugin is patch_vllm_loading
