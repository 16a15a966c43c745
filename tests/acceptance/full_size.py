"""Two steps of a random Qwen2.5-VL of the 3B model's size, at the paper's lengths, against the memory estimate."""

import math
import os

import torch
from omegaconf import OmegaConf
from transformers import AutoConfig

from benchmarks import runs
from benchmarks.machine import ROLLOUT
from benchmarks.scaled_model import GROUP
from benchmarks.stages import SKIPPED, Figure, checked
from tests.acceptance.probe import PEAKS
from verl_pepo.checkpoints.run_folder import read_metrics, read_record
from verl_pepo.gpus import GIB
from verl_pepo.launch.config import load_config
from verl_pepo.launch.memory import MARGIN, RESERVE, MemoryEstimate
from verl_pepo.launch.shape import Shape

STEPS, CAP = 2, 22 * GIB
# Two bfloat16 passes through 36 random layers differ by about 0.05, and two unrelated models by more than 1.
LARGEST_GAP = {"cuda": 0.12, "cpu": 0.01}


def in_full(machine):
    folder = machine.work / "full"
    asked = [*machine.steps(STEPS, folder), *machine.overrides()]
    if (overrides := machine.fitted(asked)) is None:
        yield Figure("training in full", f"does not fit {machine.card} and its host", "", SKIPPED)
        return
    if added := overrides[len(asked) :]:
        yield Figure("added to make it fit", " ".join(override.rpartition(".")[2] for override in added))
    _train(overrides, folder)
    yield from _figures(machine, folder)


def in_22_gib(machine):
    """This process takes all but 22 GiB of the card, so the run cannot have more."""
    folder = machine.work / "24gb"
    share = load_config(["hardware=gpu_24gb"]).actor_rollout_ref.rollout.gpu_memory_utilization
    share *= min(1, CAP / machine.card.memory)
    overrides = [*machine.steps(STEPS, folder), *machine.overrides("gpu_24gb")]
    # The CPU gives a tensor its pages only when it is written.
    ballast = torch.empty(max(0, machine.free_bytes() - CAP), dtype=torch.uint8, device=machine.device)
    with machine.watching_memory() as memory:
        _train([*overrides, f"{ROLLOUT}.gpu_memory_utilization={share:.4f}"], folder)
    del ballast
    yield from _figures(machine, folder)
    estimate = max(sum(parts.values()) for parts in _phases(machine, folder).values())
    value = f"{_size(memory.peak)}; estimate {_size(estimate)}"
    yield checked("peak of all processes", value, f"below {_size(CAP)}", memory.peak < CAP)


def _train(overrides, folder):
    probe = {"VERL_USE_EXTERNAL_MODULES": "tests.acceptance.probe", PEAKS: str(folder / "peaks")}
    runs.to_the_end(runs.verbose_train(overrides), os.environ | probe)


def _figures(machine, folder):
    steps = list(read_metrics(folder / "run").values())
    prompt, response = (steps[-1][f"{part}_length/mean"] for part in ("prompt", "response"))
    yield Figure(f"step {STEPS}, of {prompt:.0f} + {response:.0f} tokens", f"{steps[-1]['timing_s/step']:.1f} s")
    norms = [step["actor/grad_norm"] for step in steps]
    is_sound = len(norms) == STEPS and all(norm is not None and 0 < norm < math.inf for norm in norms)
    yield checked("gradient norms", ", ".join(f"{norm or 0:.3g}" for norm in norms), "finite, above 0", is_sound)
    shared = min(step["actor/shared_token_fraction"] for step in steps)
    yield checked("tokens skipped by sharing", f"{shared:.0%}", "above 0", shared > 0)
    # For small differences, veRL's estimate of the divergence is half of their mean square.
    gap = max(math.sqrt(2 * max(step["rollout_corr/k3_kl"], 0)) for step in steps)
    limit = LARGEST_GAP[machine.device]
    yield checked("rollout's log-probs minus actor's, RMS", f"{gap:.4f}", f"below {limit}", gap < limit)

    update = _phases(machine, folder)["the update"]
    estimate = sum(update.values()) - RESERVE - update.get("the rollout", 0)
    peak = max(map(int, (folder / "peaks").read_text().split()))
    value, wanted = f"{_size(peak)}; estimate {_size(estimate)}", f"at most {MARGIN:.0%} above it"
    yield checked("peak of the update", value, wanted, peak <= (1 + MARGIN) * estimate)


def _phases(machine, folder):
    config = OmegaConf.create(read_record(folder / "run")["config"])
    shape = Shape.of(AutoConfig.from_pretrained(machine.model()), config.actor_rollout_ref.model)
    estimate, lengths = MemoryEstimate(config, shape), machine.shape
    # A step that does not fill the token budget is held against the estimate for its own tokens.
    in_step = machine.prompts * (lengths.prompt + GROUP * lengths.response)
    return estimate.with_budget(min(in_step, estimate.rows * estimate.length)).phases(machine.card.memory)


def _size(size):
    return f"{size / GIB:.1f} GiB" if size >= GIB else f"{size / 2**20:.1f} MiB"
