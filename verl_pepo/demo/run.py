"""`verl-pepo demo`: build the model and the task, run `verl-pepo train` on them, and show its progress."""

import itertools
import json
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from rich.console import Console

from verl_pepo.demo import display, task
from verl_pepo.errors import UserError
from verl_pepo.settings import integer
from verl_pepo.storage.metrics import read_metrics
from verl_pepo.trainer.checks import check_machine
from verl_pepo.trainer.config import override_key
from verl_pepo.trainer.launch import checked_config

LOG = "train.log"
_REPORT_QUESTIONS = 32


def run_demo(out: Path | None, overrides: Sequence[str]) -> None:
    started = time.monotonic()
    out = _new_folder(out)
    overrides = _with_demo_settings(out, overrides)
    config = checked_config(overrides)
    _check_summary_is_possible(config)
    check_machine(config)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from None

    console = Console(highlight=False, markup=False, soft_wrap=True)
    console.print(f'Building a tiny Qwen2.5-VL and the task "{task.QUESTION}" in {out}')
    console.print("A supervised warm-up teaches it the reply format; three of its four examples ignore the picture.")
    build(out, config.seed)
    console.print(f"Training with {config.algorithm.adv_estimator} on veRL. The full log is {out / LOG}")
    _train(out, overrides, config.trainer.total_training_steps, console)

    steps = read_metrics(out)
    last = max(steps)
    summary = {
        "accuracy_before": _accuracy(steps[0], task.HELD_OUT),
        "accuracy_after": _accuracy(steps[last], task.HELD_OUT),
        "accuracy_blank_image": _accuracy(steps[last], task.BLANK),
        "steps": last,
        "seconds": round(time.monotonic() - started),
    }
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    display.print_summary(console, summary, [steps[step]["critic/score/mean"] for step in range(1, last + 1)])
    console.print(f"\nDone in {summary['seconds']} s. The metrics, the summary and the checkpoint are in {out}")
    _report(out, console)


def build(out: Path, seed: int) -> None:
    """Writes out/data and out/model, the model that RL starts from."""
    from transformers.utils.logging import disable_progress_bar

    from verl_pepo.demo.model import build_model, build_processor
    from verl_pepo.demo.warm_up import warm_up

    disable_progress_bar()
    task.write_task(out / "data", seed)
    processor = build_processor()
    model = build_model(processor, seed)
    warm_up(model, processor, seed)
    model.save_pretrained(out / "model")
    processor.save_pretrained(out / "model")


def _new_folder(out: Path | None) -> Path:
    if out is None:
        names = itertools.chain(["demo"], (f"demo-{number}" for number in itertools.count(2)))
        return next(folder for name in names if not (folder := Path("runs", name)).exists())
    if out.exists() and not (out.is_dir() and not any(out.iterdir())):
        raise UserError(f"{out} exists and is not an empty folder. Choose another --out, or delete it.")
    return out


def _with_demo_settings(out: Path, overrides: Sequence[str]) -> list[str]:
    paths = {
        "trainer.default_local_dir": out,
        "data.dir": out / "data",
        "actor_rollout_ref.model.path": out / "model",
    }
    for key in map(override_key, overrides):
        if key in (*paths, "task", "model", "data.train_files", "data.val_files"):
            raise UserError(f"The demo sets {key} itself. Use --out for its folder, or `verl-pepo train` for your own.")
    quoted = {key: str(path.absolute()).replace("'", "\\'") for key, path in paths.items()}
    return ["task=demo", "hardware=cpu", *(f"{key}='{path}'" for key, path in quoted.items()), *overrides]


def _check_summary_is_possible(config: DictConfig) -> None:
    trainer = config.trainer
    if trainer.val_only or not trainer.val_before_train or trainer.test_freq <= 0 or "file" not in trainer.logger:
        raise UserError(
            "The demo's summary needs trainer.val_before_train=True, trainer.val_only=False, trainer.test_freq "
            "above 0, and `file` in trainer.logger."
        )
    integer(config.seed, "seed", may_be_zero=True)


def _train(out: Path, overrides: Sequence[str], total_steps: int | None, console: Console) -> None:
    command = [sys.executable, "-m", "verl_pepo", "train", *overrides]
    with (out / LOG).open("wb") as log, display.progress_bar(console) as progress:
        bar = progress.add_task("starting Ray and veRL", total=total_steps)
        process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        try:
            shown, running = 0, True
            while running:
                time.sleep(0.25)
                running = process.poll() is None
                for step, metrics in read_metrics(out).items():
                    if step > shown:
                        console.print(display.step_line(step, metrics))
                        shown = step
                    progress.update(bar, description="training", completed=shown)
        finally:
            process.terminate()
            process.wait()
    if process.returncode:
        lines = (out / LOG).read_text(errors="replace").strip().splitlines()
        causes = [line for line in lines if line.startswith("error: ")] or [line for line in lines if "Error" in line]
        cause = causes[-1] if causes else f"exit code {process.returncode}."
        cause = cause.removeprefix("error: ").removeprefix("Training stopped: ")
        raise UserError(f"Training stopped: {cause} The full log is {out / LOG}")


def _report(out: Path, console: Console) -> None:
    with console.status("measuring the trained model's tokens"):
        from verl_pepo.analysis.analyze import analyze
        from verl_pepo.analysis.curves import write_curves
        from verl_pepo.analysis.options import Options

        console.print(f"Training curves: {write_curves([out], out / 'curves')}")
        try:
            options = Options(limit=_REPORT_QUESTIONS)
            page = analyze(str(out), out / "data" / "test.parquet", out / "report", options, quiet=True)
        except UserError as error:  # as with trainer.save_freq=-1. The run itself has succeeded
            console.print(f"There is no token report: {error}")
        else:
            console.print(f"Open this to see which tokens get the credit: {page}", style="bold")


def _accuracy(metrics: dict[str, Any], data_source: str) -> float:
    return next(value for key, value in metrics.items() if key.startswith(f"val-core/{data_source}/acc/mean@"))
