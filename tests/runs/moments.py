"""Loaded into a run's processes: holds the run at one moment, or does it harm there.

MOMENT is "STEP POINT ACTION", and MOMENT_FOLDER the run's folder. The file `reached` appears there at that moment,
and a held run goes on when the file `released` does.
"""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing import resource_tracker, shared_memory
from pathlib import Path

from wrapt import when_imported, wrap_function_wrapper

STEP, POINT, ACTION = os.environ.get("MOMENT", "- - -").split()
FOLDER = Path(os.environ.get("MOMENT_FOLDER", ""))
IN_A_SAVE = "shards", "data", "flush", "marker", "marked"
_TRAINER, _RUN_FOLDER = "verl.trainer.ppo.v1.trainer_base", "verl_pepo.checkpoints.run_folder"
_ENGINE = "verl.workers.engine.fsdp.transformer_impl"
# Each point lies just before a call.
_CALLS = {
    "start-up": (_ENGINE, "FSDPEngine.initialize"),
    "rollout": (_TRAINER, "PPOTrainer.prepare_step"),
    "generation": ("verl_pepo.sampling.generation", "Generator.__call__"),
    "loss": ("verl_pepo.workers.engine", "PepoEngine.prepare_model_outputs"),
    "metrics": (_TRAINER, "PPOTrainer._compute_metrics"),
    "update": (_ENGINE, "FSDPEngine.optimizer_step"),
    "shards": ("verl.utils.checkpoint.fsdp_checkpoint_manager", "FSDPCheckpointManager.get_rng_state"),
    "data": ("torchdata.stateful_dataloader", "StatefulDataLoader.state_dict"),
    "flush": (_RUN_FOLDER, "flush_tree"),
    "marker": (_RUN_FOLDER, "write_atomically"),
    "marked": (_RUN_FOLDER, "prune"),
    "validation": (_TRAINER, "PPOTrainer._validate"),
}


def at(point):
    """Acts if this is the moment. Returns the reward to give instead, if any."""
    if point != POINT or not (point == "start-up" or (FOLDER / "armed").exists()):
        return None
    if point == "data" and not (FOLDER / f"global_step_{STEP}" / "actor").exists():
        return None
    if ACTION == "litter":
        _litter()
    (FOLDER / "reached").touch()
    if ACTION == "raise":
        raise MemoryError(f"out of memory at {point}")
    if ACTION == "nan":
        return math.nan
    if ACTION == "stop":
        os.kill(os.getpid(), signal.SIGSTOP)
    if ACTION == "fill":  # every write to this device fails as on a full disk
        (FOLDER / f"global_step_{STEP}" / "data.pt").symlink_to("/dev/full")
    while ACTION in ("hold", "litter", "stop") and not (FOLDER / "released").exists():
        time.sleep(0.1)
    return None


def _litter():
    """What vLLM has when it is killed: shared memory, and a process that Ray does not end."""
    with suppress(FileExistsError), (FOLDER / "litter").open("x") as note:
        memory = shared_memory.SharedMemory(create=True, size=4096)
        sleeper = "import time; time.sleep(900)"
        inherited = [resource_tracker.getfd()]  # as by every spawned process
        child = subprocess.Popen([sys.executable, "-c", sleeper], start_new_session=True, pass_fds=inherited)
        note.write(f"{memory.name} {child.pid}")


def _before(module, name, call):
    def wrapper(original, instance, args, kwargs):
        call(instance)
        return original(*args, **kwargs)

    when_imported(module)(lambda loaded: wrap_function_wrapper(loaded, name, wrapper))


def _arm(trainer):
    if str(trainer.global_steps) == STEP:
        (FOLDER / "armed").touch()


if POINT != "-":
    _before(_TRAINER, "PPOTrainer.on_step_begin", _arm)
if POINT in _CALLS:
    _before(*_CALLS[POINT], lambda _: at(POINT))
