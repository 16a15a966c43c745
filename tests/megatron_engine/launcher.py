"""`verl-pepo train hardware=megatron` on the CPU, with vLLM's CPU build as the rollout."""

import os
from importlib.util import find_spec
from pathlib import Path

from omegaconf import OmegaConf

from tests.runs.launcher import ROOT, launch, small_run
from tests.workers.actor_step import MODEL

# What hardware=cpu sets outside the actor and the reference, but for the choice of rollout.
_FROM_CPU = (
    *("data", "reward", "transfer_queue", "trainer.device", "ray_kwargs"),
    *(f"actor_rollout_ref.rollout.{key}" for key in ("max_num_seqs", "free_cache_engine", "agent", "engine_kwargs")),
    *(f"actor_rollout_ref.rollout.{key}" for key in ("checkpoint_engine", "enforce_eager", "enable_sleep_mode")),
)


def train(folder, model, *overrides, **kwargs):
    cpu = OmegaConf.load(ROOT / "trainer_configs/hardware/cpu.yaml")
    machine = [override for key in _FROM_CPU for override in _overrides(key, OmegaConf.select(cpu, key))]
    machine += ["hardware=megatron", f"{MODEL}.external_lib=tests.megatron_engine.stand_ins"]
    packages = Path(find_spec("megatron.core").origin).parents[2]
    env = {"PYTHONPATH": f"{ROOT}{os.pathsep}{packages}", "TORCHDYNAMO_DISABLE": "1"}  # vLLM would compile its sampler
    arguments = ["-m", "verl_pepo", "train", *machine, *small_run(folder, model), *overrides]
    return launch(folder / "run", arguments, env=env, **kwargs)


def _overrides(key, value):
    if not OmegaConf.is_dict(value):
        return [f"++{key}={value!r}"]
    return [override for name in value for override in _overrides(f"{key}.{name}", value[name])]
