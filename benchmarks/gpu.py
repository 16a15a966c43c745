"""`make benchmark-gpu`: a model of Qwen2.5-VL-3B's size on one GPU, beside stock veRL's actor and TRL's step.

Two trainers of that size do not fit one card, so they run one after the other, on the same batches.
"""

import os
import random
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import torch
from omegaconf import DictConfig

from benchmarks import actor, flops, overhead, runs, step
from benchmarks.machine import Machine
from benchmarks.scaled_model import GROUP
from benchmarks.stages import SKIPPED, Figure, main
from benchmarks.timing import in_turns
from tests.memory import actors_peak
from tests.processes import isolated
from tests.workers.actor_step import ACTOR, MODEL
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.gpus import GIB, avoid_cudnn_attention
from verl_pepo.launch.config import with_overrides
from verl_pepo.models import families

ROUNDS, ACTOR_PROMPTS = 2, 2  # timed steps after one that warms up, and the prompts in each of the actor's
OVER_STOCK, OVER_TRL, PEPO_SHARE = 3.0, 2.0, 0.004
_STOCK_ROWS = f"{ACTOR}.ppo_micro_batch_size_per_gpu=2"  # as in the paper
STAGES = {"actor": "benchmarks.gpu:actor_beside_stock", "step": "benchmarks.gpu:step_beside_trl"}


def actor_beside_stock(machine: Machine) -> Iterator[Figure]:
    """The old log-probs, the reference and the update."""
    shape, path = machine.shape, runs.quoted({f"{MODEL}.path": machine.model()})
    lengths = f"data.max_prompt_length={shape.prompt}", f"data.max_response_length={shape.response + 1}"
    overrides = machine.fitted([*machine.overrides(), *path, *lengths, f"{ACTOR}.optim.total_training_steps=100"])
    if overrides is None:
        yield Figure("training in full", f"does not fit {machine.card} and its host", "", SKIPPED)
        return
    peak, tokens = _peak_flops(machine), ACTOR_PROMPTS * GROUP * (shape.prompt + shape.response)
    yield Figure("peak rate, of a bfloat16 matrix product", f"{peak / 1e12:.3g} TFLOP/s")
    seconds = {}
    for name, is_ours in (("ours", True), (actor.STOCK, False)):
        config = machine.config(overrides if is_ours else with_overrides(overrides, [_STOCK_ROWS]))
        timed, memory = isolated(_time_actor, machine, config, overrides, is_ours, timeout=3600)
        seconds[name] = median(timed)
        work = ACTOR_PROMPTS * sum(flops.step(shape, is_ours, is_ours, machine.size).values())
        rates = f"{tokens / seconds[name]:,.0f} tokens/s, {work / seconds[name] / peak:.0%} of the peak rate"
        yield Figure(name, f"{_spread(timed)}, {rates}, {memory / GIB:.2f} GiB")
    yield _speed_up(machine, "speed-up over stock veRL", seconds[actor.STOCK] / seconds["ours"], OVER_STOCK)


def step_beside_trl(machine: Machine) -> Iterator[Figure]:
    """Whole steps, each trainer with the machine's kind of rollout."""
    if not Path(packages := os.environ.get("TRL_FOLDER", ""), "trl").is_dir():
        raise RuntimeError(f"There is no TRL in TRL_FOLDER={packages}. Unset it, and `make` installs TRL.")
    folder, shape, steps = machine.work / "step", machine.shape, ROUNDS + 2  # the last one's start ends the one before
    if (overrides := machine.fitted([*machine.steps(steps, folder), *machine.overrides()])) is None:
        yield Figure("training in full", f"does not fit {machine.card} and its host", "", SKIPPED)
        return
    job = step.TrlJob(str(machine.model()), str(folder / "rows.parquet"), machine.prompts, shape.response, steps)
    job = job._replace(as_on_gpus=True, device=machine.device, rollout=machine.rollout)
    job = job._replace(reward="tests.runs.rewards:checksum")
    players = {"ours": partial(step.ours, overrides, folder), "TRL": partial(step.trl, job, Path(packages), folder)}
    seconds = {}
    for name, start in players.items():
        try:
            with machine.watching_memory() as memory, start() as player:
                timed = [player.step() for _ in range(1 + ROUNDS)][1:]
        finally:
            print((folder / f"{name.lower()}.log").read_text(errors="replace"))
        seconds[name] = median(timed)
        rate = machine.prompts * GROUP * shape.response / seconds[name]
        yield Figure(name, f"{_spread(timed)}, {rate:,.0f} response tokens/s, {memory.peak / GIB:.1f} GiB")
        if name == "ours":
            yield from _our_phases(machine, folder / "run")
    yield _speed_up(machine, "speed-up over TRL", seconds["TRL"] / seconds["ours"], OVER_TRL)


def _our_phases(machine: Machine, run: Path) -> Iterator[Figure]:
    seconds = overhead.phases(read_metrics(run))
    yield Figure("our phases", ", ".join(f"{name} {seconds[name]:.2f} s" for name in overhead.PHASES))
    share = seconds["pepo_weights"] / seconds["step"]
    yield _target(machine, "PEPO's share of our step", f"{share:.2%}", f"at most {PEPO_SHARE:.1%}", share <= PEPO_SHARE)


def _time_actor(machine: Machine, config: DictConfig, overrides: list[str], is_ours: bool) -> tuple[list[float], int]:
    """The seconds of each timed step, and the most bytes in one more. Ours is profiled in a last one."""
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    families()
    avoid_cudnn_attention()
    if is_ours:
        actor.size_passes(config, overrides)
    worker, plan = actor.build(config, is_ours)
    processor, rng = worker.actor.model_config.processor, random.Random(0)

    def take_step(prompts: int = ACTOR_PROMPTS) -> float:
        return actor.step(worker, plan, actor.groups(processor, machine.shape, prompts, rng))

    timed = [take_step() for _ in range(1 + ROUNDS)][1:]
    memory = actors_peak(worker.actor.engine, partial(take_step, 1))
    if is_ours:
        activity = torch.profiler.ProfilerActivity.CUDA if machine.is_gpu else torch.profiler.ProfilerActivity.CPU
        with torch.profiler.profile(activities=[activity]) as profile:
            seconds = take_step(1)
        table = profile.key_averages().table(f"self_{machine.device}_time_total", 40, max_name_column_width=90)
        (machine.out / "profile.txt").write_text(f"Our actor on one group, in {seconds:.2f} s:\n{table}")
    return timed, memory


def _peak_flops(machine: Machine) -> float:
    side = 8192 if machine.is_gpu else 512
    matrix = torch.randn(side, side, dtype=torch.bfloat16, device=machine.device)
    seconds = in_turns({"product": lambda: matrix @ matrix.T}, 10)["product"]
    return 2 * side**3 / min(seconds)


def _spread(seconds: list[float]) -> str:
    return f"{median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"


def _speed_up(machine: Machine, name: str, ratio: float, target: float) -> Figure:
    return _target(machine, name, f"{ratio:.2f}x", f"at least {target}x", ratio >= target)


def _target(machine: Machine, name: str, value: str, wanted: str, is_met: bool) -> Figure:
    """A missed target is a result, and does not fail the command."""
    return Figure(name, value, wanted if machine.is_gpu else f"{wanted}, on a GPU", "met" if is_met else "missed")


if __name__ == "__main__":
    sys.exit(main("benchmark-gpu", STAGES))
