"""The tiny demo under `hardware=gpu`: it learns, and is stopped, resumed, exported, evaluated and analysed."""

import json
import time
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq

from benchmarks import runs
from benchmarks.stages import checked
from verl_pepo.checkpoints.run_folder import latest_checkpoint, read_metrics, step_of
from verl_pepo.cli import main
from verl_pepo.demo import task
from verl_pepo.demo.run import build

STEPS, STOP_AFTER = 20, 3


def learns(machine):
    folder = machine.work / "demo"
    run, data = folder / "run", folder / "data"
    build(folder, seed=0)
    paths = {"actor_rollout_ref.model.path": folder / "model", "data.dir": data, "trainer.default_local_dir": run}
    command = runs.verbose_train(["task=demo", *runs.quoted(paths), *machine.overrides()])

    with runs.watched(command) as process:
        while process.poll() is None and STOP_AFTER not in read_metrics(run):
            time.sleep(0.05)
        process.terminate()
    saved = step_of(checkpoint) if (checkpoint := latest_checkpoint(run)) else 0
    yield checked("the step saved on SIGTERM", str(saved), f"{STOP_AFTER} to {STEPS - 1}", STOP_AFTER <= saved < STEPS)

    before = read_metrics(run)
    runs.to_the_end(command)
    steps = read_metrics(run)
    kept = all(steps[step]["timing_s/step"] == before[step]["timing_s/step"] for step in range(1, saved + 1))
    is_whole = kept and list(steps) == list(range(STEPS + 1))
    yield checked("steps after resuming", str(max(steps)), f"{STEPS}, none taken twice", is_whole)

    first, last = (steps[step]["critic/score/mean"] for step in (1, STEPS))
    yield checked("reward, before and after", f"{first:.2f} to {last:.2f}", "up by 0.3", last >= first + 0.3)
    start, end = (_accuracy(steps[step], task.HELD_OUT) for step in (0, STEPS))
    blank = _accuracy(steps[STEPS], task.HELD_OUT + task.BLANK)
    value = f"{start:.0%} to {end:.0%}; {blank:.0%} on blank images"
    yield checked("held-out accuracy", value, "30 points above both", end >= max(start, blank) + 0.3)
    yield from _afterwards(machine, run, data / "test.parquet", end)


def _afterwards(machine, run, data, validated):
    _command(machine, "export", run, "--out", run / "export")
    backend = ["--backend", machine.rollout] if find_spec("vllm") else []
    options = "--benchmark", "custom", "--data", data, "--max-tokens", 32, "--out", run / "eval", *backend
    _command(machine, "eval", run / "export", *options)
    (entry,) = json.loads((run / "eval/eval.json").read_text())["benchmarks"].values()
    accuracy, settings = entry["result"]["accuracy"] / 100, entry["settings"]
    name = f"the export's accuracy, by {settings['backend']} in {settings['dtype']}"
    yield checked(name, f"{accuracy:.0%}", "validation's, within 5 points", abs(accuracy - validated) <= 0.05)

    _command(machine, "analyze", "--model", run, "--data", data, "--limit", 8, "--out", run / "report")
    weights = pq.read_table(run / "report/tokens.parquet")["weight"].to_numpy()
    is_sound = np.isclose(weights.mean(), 1, atol=1e-3) and weights.std() > 0
    yield checked("the report's weights", f"{weights.min():.2f} to {weights.max():.2f}", "unequal, mean 1", is_sound)


def _command(machine, *arguments):
    """Told of a card, `eval` and `analyze` choose on the CPU what they choose on a GPU."""
    with (
        patch("verl_pepo.evaluation.evaluate.usable_gpus", return_value=[machine.card]),
        patch("verl_pepo.analysis.analyze.usable_gpus", return_value=[machine.card]),
    ):
        if main([str(argument) for argument in arguments]):
            raise RuntimeError(f"`verl-pepo {arguments[0]}` failed.")


def _accuracy(metrics, source):
    return metrics[f"val-core/{source}/acc/mean@1"]
