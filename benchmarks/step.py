"""Warm training steps on SmolVLM-256M: `verl-pepo train` with PEPO beside TRL's `GRPOTrainer`, at several lengths.

Both use float32, images without splitting, groups of 8, a frozen tower and a KL term. Each step has new images, and
every response runs to the limit. Our run sets the shape of the job, and no option that concerns speed.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import psutil
import pyarrow.parquet as pq

from benchmarks import products
from benchmarks.timing import ratio
from benchmarks.turns import Player
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.launch.config import load_config

MODEL, GROUP = "HuggingFaceTB/SmolVLM-256M-Instruct", 8
_PHASES = {"gen": "rollout", "ref": "reference", "update_actor": "update", "update_weights": "weight sync"}
_TRL_ROOM = 2  # times our own peak memory must be free, or TRL waits until our run has ended


class TrlJob(NamedTuple):
    model: str
    rows: str
    prompts: int
    tokens: int
    steps: int
    micro_batch: int = GROUP
    group: int = GROUP
    reward: str = "verl_pepo.rewards.tasks:geometry"
    as_on_gpus: bool = False  # bfloat16 over float32 weights, and gradient checkpointing
    device: str = "cpu"
    rollout: str = "transformers"
    onednn: bool = False  # whether it gets our matrix kernels for the CPU


def distinct_rows(source: Path, count: int, target: Path) -> None:
    table, first = pq.read_table(source), {}
    for at, images in enumerate(table["images"].to_pylist()):
        if len(images) == 1:
            first.setdefault(images[0]["bytes"], at)
    if len(first) < count:
        sys.exit(f"{source} has {len(first)} rows with an image of their own, and this run needs {count}.")
    pq.write_table(table.take(list(first.values())[:count]), target)


def our_overrides(args: argparse.Namespace, tokens: int, rows: Path, steps: int, folder: Path) -> list[str]:
    overrides = {
        "hardware": "cpu",
        "model": "smolvlm_256m",
        "data.train_files": rows,
        "data.val_files": rows,
        "data.shuffle": False,
        "data.train_batch_size": args.prompts,
        "data.max_response_length": tokens,
        "actor_rollout_ref.rollout.ignore_eos": True,
        "trainer.default_local_dir": folder / "run",
        "trainer.total_training_steps": steps,
        "trainer.val_before_train": False,
    }
    return [*(f"{key}={value}" for key, value in overrides.items()), *args.overrides]


def ours(overrides: Sequence[str], folder: Path) -> Player:
    arguments = ["-m", "verl_pepo", "train", "--verbose", *overrides]
    return Player(arguments, folder / "ours.log", environment(VERL_USE_EXTERNAL_MODULES="benchmarks.turns"))


def trl(job: TrlJob, packages: Path | None, folder: Path) -> Player:
    """TRL's trainer, from the folder `packages`. It logs each step to trl.jsonl in `folder`."""
    arguments = ["-m", "benchmarks.trl_trainer", json.dumps(job._asdict() | {"folder": str(folder)})]
    own = load_config(["hardware=cpu"]).ray_kwargs.ray_init.runtime_env.env_vars if job.device == "cpu" else {}
    allocator = {name: value for name, value in own.items() if name.startswith(("MALLOC_", "GLIBC_"))}
    if job.device == "cuda" and job.rollout != "vllm":  # as veRL sets it, and vLLM's sleep mode forbids
        allocator = {"PYTORCH_ALLOC_CONF": "expandable_segments:True"}
    return Player(arguments, folder / "trl.log", environment(packages, **allocator))


def environment(packages: Path | None = None, **more: str) -> dict[str, str]:
    paths = map(str, filter(None, [Path(__file__).parents[1], packages, os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths), "HF_HUB_DISABLE_TELEMETRY": "1"} | more


def measure(args: argparse.Namespace, tokens: int, folder: Path) -> None:
    steps = args.rounds + 3  # one to warm up, one for our memory, and one whose start ends that
    distinct_rows(args.rows, steps * args.prompts, rows := folder / "rows.parquet")
    job = TrlJob(MODEL, str(rows), args.prompts, tokens, steps, args.trl_micro_batch, onednn=args.trl_onednn)
    launched = time.perf_counter()
    with ours(our_overrides(args, tokens, rows, steps, folder), folder) as own:
        waited = time.perf_counter() - launched
        with own.measuring_memory():
            own.step()
        in_turns = not args.alone and psutil.virtual_memory().available > _TRL_ROOM * own.peak_bytes
        if in_turns:
            rival_seconds, seconds, rival_bytes = _time_trl(args, job, folder, own)
        else:
            seconds = [own.step() for _ in range(args.rounds)]
        with own.measuring_memory():  # TRL has ended, or it would share our libraries' pages
            own.step()

    timed = [metrics for step, metrics in read_metrics(folder / "run").items() if 0 < step - 1 <= args.rounds]
    prompt = fmean(metrics["prompt_length/mean"] for metrics in timed)
    print(f"{args.prompts} prompts of {prompt:.0f} tokens, each with {GROUP} responses of {tokens}")
    print(f"  ours  {median(seconds):6.1f} s  {own.peak_bytes / 1e9:4.1f} GB  first step after {waited:.0f} s")
    work = products.in_step(MODEL, args.prompts, GROUP, prompt, tokens)
    for phase, name in _PHASES.items():
        spent = fmean(metrics[f"timing_s/{phase}"] for metrics in timed)
        share = f", {work[name] / spent / args.peak:.0%} of the peak" if name in work else ""
        print(f"    {name:12} {spent:5.1f} s{share}")
    print("    GB:", ", ".join(f"{name} {size / 1e9:.2f}" for name, size in own.at_peak.most_common() if size > 1e8))
    if args.alone:
        return
    if not in_turns:
        rival_seconds, _, rival_bytes = _time_trl(args, job, folder, None)
    order = "in turns" if in_turns else "after ours, since the two may not fit together"
    print(f"  TRL   {median(rival_seconds):6.1f} s  {rival_bytes / 1e9:4.1f} GB  {order}")
    print(f"  speed-up {ratio(rival_seconds, seconds)}, memory {own.peak_bytes / rival_bytes:.2f}x of TRL's")


def _time_trl(
    args: argparse.Namespace, job: TrlJob, folder: Path, own: Player | None
) -> tuple[list[float], list[float], int]:
    """Returns the seconds of TRL's warm steps, those of the steps that `own` takes between them, and TRL's bytes."""
    seconds, own_seconds = [], []
    with trl(job, args.trl, folder) as rival:
        rival.step()
        for _ in range(args.rounds):
            own_seconds += [own.step()] if own else []
            seconds.append(rival.step())
        return seconds, own_seconds, rival.peak_resident_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=Path, help="a Parquet file from `verl-pepo prepare geometry3k`")
    parser.add_argument("overrides", nargs="*", help="for our run, to see what an option costs")
    parser.add_argument("--prompts", type=int, default=2, help="in a step")
    parser.add_argument("--tokens", type=int, nargs="+", default=[16, 128, 272], help="in a response")
    parser.add_argument("--rounds", type=int, default=2, help="timed steps, after one that warms up")
    parser.add_argument("--trl-micro-batch", type=int, default=2, help="responses")
    parser.add_argument("--trl-onednn", action="store_true", help="patch our matrix kernels into TRL too")
    parser.add_argument("--trl", type=Path, help="the folder that TRL is installed in; veRL must not find it")
    parser.add_argument("--alone", action="store_true", help="without TRL")
    args = parser.parse_intermixed_args()
    args.peak = products.peak_rate()
    print(f"The peak is {args.peak / 1e9:.0f} GFLOP/s, in a large float32 matrix product.")
    for tokens in args.tokens:
        with tempfile.TemporaryDirectory() as folder:
            measure(args, tokens, Path(folder))
        sys.stdout.flush()


if __name__ == "__main__":
    main()
