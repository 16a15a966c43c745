"""A whole training step on SmolVLM-256M: `verl-pepo train` with PEPO beside TRL's `GRPOTrainer`, taking turns.

Both use float32, images without splitting, groups of 8, a frozen tower and a KL term. Each step has new images.
Our run sets the shape of the job, and no option that concerns speed.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import pyarrow.parquet as pq

from benchmarks.timing import ratio
from benchmarks.turns import Player
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.launch.config import load_config

MODEL, GROUP = "HuggingFaceTB/SmolVLM-256M-Instruct", 8
_PHASES = ("gen", "ref", "adv", "update_actor", "update_weights")


class TrlJob(NamedTuple):
    model: str
    rows: str
    prompts: int
    tokens: int
    steps: int
    fixed_length: bool = False
    micro_batch: int = GROUP
    group: int = GROUP
    reward: str = "verl_pepo.rewards.tasks:geometry"
    as_on_gpus: bool = False  # bfloat16 over float32 weights, and gradient checkpointing
    device: str = "cpu"
    rollout: str = "transformers"


def distinct_rows(source: Path, count: int, target: Path) -> None:
    table, first = pq.read_table(source), {}
    for at, images in enumerate(table["images"].to_pylist()):
        if len(images) == 1:
            first.setdefault(images[0]["bytes"], at)
    if len(first) < count:
        sys.exit(f"{source} has {len(first)} rows with an image of their own, and this run needs {count}.")
    pq.write_table(table.take(list(first.values())[:count]), target)


def our_overrides(args: argparse.Namespace, rows: Path, steps: int, folder: Path) -> list[str]:
    overrides = {
        "hardware": "cpu",
        "model": "smolvlm_256m",
        "data.train_files": rows,
        "data.val_files": rows,
        "data.shuffle": False,
        "data.train_batch_size": args.prompts,
        "data.max_response_length": args.tokens,
        "actor_rollout_ref.rollout.ignore_eos": args.fixed_length,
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
    allocator = {name: value for name, value in own.items() if name.startswith(("MALLOC_", "THP_"))}
    if job.device == "cuda" and job.rollout != "vllm":  # as veRL sets it, and vLLM's sleep mode forbids
        allocator = {"PYTORCH_ALLOC_CONF": "expandable_segments:True"}
    return Player(arguments, folder / "trl.log", environment(packages, **allocator))


def environment(packages: Path | None = None, **more: str) -> dict[str, str]:
    paths = map(str, filter(None, [Path(__file__).parents[1], packages, os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths), "HF_HUB_DISABLE_TELEMETRY": "1"} | more


def measure(args: argparse.Namespace, folder: Path) -> None:
    first = 0 if args.cold else 1
    steps = first + args.rounds + 2  # one more for our memory, and one whose start ends that
    distinct_rows(args.rows, steps * args.prompts, rows := folder / "rows.parquet")
    with ExitStack() as stack:
        players = {"ours": stack.enter_context(ours(our_overrides(args, rows, steps, folder), folder))}
        if not args.alone:
            job = TrlJob(MODEL, str(rows), args.prompts, args.tokens, steps, args.fixed_length, args.trl_micro_batch)
            players["TRL"] = stack.enter_context(trl(job, args.trl, folder))
        rounds = [{name: player.step() for name, player in players.items()} for _ in range(first + args.rounds)]
        seconds = {name: [times[name] for times in rounds[first:]] for name in players}
        if rival := players.get("TRL"):
            rival_bytes = rival.peak_resident_bytes()
            rival.end()  # or it would share our libraries' pages
        with players["ours"].measuring_memory():
            players["ours"].step()

    timed = [metrics for step, metrics in read_metrics(folder / "run").items() if 0 < step - first <= args.rounds]
    prompt, length = (fmean(metrics[f"{part}_length/mean"] for metrics in timed) for part in ("prompt", "response"))
    own_bytes = players["ours"].peak_bytes
    print(f"{args.prompts} prompts of {prompt:.0f} tokens, each with {GROUP} responses of up to {args.tokens}")
    print(f"  ours  {median(seconds['ours']):6.1f} s  {own_bytes / 1e9:4.1f} GB  responses of {length:.1f} tokens")
    if rival:
        logged = [json.loads(line) for line in (folder / "trl.jsonl").read_text().splitlines()][first:]
        length = fmean(metrics["completions/mean_length"] for metrics in logged)
        print(f"  TRL   {median(seconds['TRL']):6.1f} s  {rival_bytes / 1e9:4.1f} GB  responses of {length:.1f} tokens")
        print(f"  speed-up {ratio(seconds['TRL'], seconds['ours'])}, memory {own_bytes / rival_bytes:.2f}x of TRL's")
    phases = {name: fmean(metrics[f"timing_s/{name}"] for metrics in timed) for name in _PHASES}
    print("  our phases:", ", ".join(f"{name} {value:.2f} s" for name, value in phases.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=Path, help="a Parquet file from `verl-pepo prepare geometry3k`")
    parser.add_argument("overrides", nargs="*", help="for our run, to see what an option costs")
    parser.add_argument("--prompts", type=int, default=2, help="in a step")
    parser.add_argument("--tokens", type=int, default=16, help="the limit of a response")
    parser.add_argument("--fixed-length", action="store_true", help="every response runs to the limit")
    parser.add_argument("--rounds", type=int, default=3, help="timed steps, after one that warms up")
    parser.add_argument("--cold", action="store_true", help="without the step that warms up")
    parser.add_argument("--trl-micro-batch", type=int, default=GROUP, help="responses")
    parser.add_argument("--trl", type=Path, help="the folder that TRL is installed in; veRL must not find it")
    parser.add_argument("--alone", action="store_true", help="without TRL")
    args = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(args, Path(folder))


if __name__ == "__main__":
    main()
