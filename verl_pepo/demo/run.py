"""`verl-pepo demo`: get a model, generate a task, train as `verl-pepo train` does, and sum up."""

import itertools
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from rich.console import Console

from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.demo import circles, display, download, task
from verl_pepo.errors import UserError
from verl_pepo.gpus import usable_gpus
from verl_pepo.launch.config import override_key
from verl_pepo.launch.resolve import checked_config, fit_to_machine, quietly
from verl_pepo.launch.train import train
from verl_pepo.settings import integer
from verl_pepo.storage import writing_to

_REPORT_QUESTIONS = 32
_MODEL_PATH = "actor_rollout_ref.model.path"
_DATA_KEYS = ("data.dir", "data.train_files", "data.val_files")


def run_demo(out: Path | None, overrides: Sequence[str], pretrained: bool = False, verbose: bool = False) -> None:
    started = time.monotonic()
    out = _new_folder(out)
    _check_overrides(overrides)
    groups = ["task=demo_pretrained", "model=smolvlm_256m"] if pretrained else ["task=demo"]
    settings = ["hardware=cpu", *groups, _set("trainer.default_local_dir", out), _set("data.dir", out / "data")]
    config = checked_config([*settings, *overrides])
    _check_summary_is_possible(config)
    with quietly():  # `train` says what it replaces
        fit_to_machine(config, overrides)

    console = Console(highlight=False, markup=False, soft_wrap=True)
    model = download.fetch(config.actor_rollout_ref.model.path, console) if pretrained else out / "model"
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
    if pretrained:
        console.print(f'Generating the task "{circles.QUESTION}" in {out}')
        circles.write_task(out / "data", config.seed)
    else:
        console.print(f'Building a tiny Qwen2.5-VL and the task "{task.QUESTION}" in {out}')
        console.print("A supervised warm-up teaches it the response format; three in four examples ignore the image.")
        build(out, config.seed)
    train([*settings, _set(_MODEL_PATH, model), *overrides], verbose)

    steps = read_metrics(out)
    last, source = max(steps), circles.HELD_OUT if pretrained else task.HELD_OUT
    summary = {
        "accuracy_before": _mean(steps[0], f"val-core/{source}/acc"),
        "accuracy_after": _mean(steps[last], f"val-core/{source}/acc"),
        "accuracy_blank_image": _mean(steps[last], f"val-core/{source}{task.BLANK}/acc"),
        "steps": last,
        "seconds": round(time.monotonic() - started),
    }
    if (lenient := _mean(steps[0], f"val-aux/{source}/lenient")) is not None:
        summary["accuracy_before_lenient"] = lenient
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


def _check_overrides(overrides: Sequence[str]) -> None:
    for key in map(override_key, overrides):
        if key in ("task", "model", _MODEL_PATH, "trainer.default_local_dir", *_DATA_KEYS):
            raise UserError(f"The demo sets {key} itself. Use --out for its folder, or `verl-pepo train` for your own.")


def _set(key: str, path: Path) -> str:
    quoted = str(path.absolute()).replace("'", "\\'")
    return f"{key}='{quoted}'"


def _check_summary_is_possible(config: DictConfig) -> None:
    trainer = config.trainer
    if trainer.val_only or not trainer.val_before_train or trainer.test_freq <= 0 or "file" not in trainer.logger:
        raise UserError(
            "The demo's summary needs trainer.val_before_train=True, trainer.val_only=False, trainer.test_freq "
            "above 0, and `file` in trainer.logger."
        )
    integer(config.seed, "seed", may_be_zero=True)


def _report(out: Path, console: Console) -> None:
    with console.status("measuring the trained model's tokens"):
        from transformers.utils.logging import disable_progress_bar

        from verl_pepo.analysis.analyze import analyze
        from verl_pepo.analysis.curves import write_curves
        from verl_pepo.analysis.options import AnalyzeOptions

        disable_progress_bar()
        try:
            usable_gpus()
        except UserError:  # the demo is for the CPU, so a GPU that does not work is no reason to stop
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
        console.print(f"Training curves: {write_curves([out], out / 'curves')}")
        try:
            options = AnalyzeOptions(limit=_REPORT_QUESTIONS)
            page = analyze(str(out), out / "data" / "test.parquet", out / "report", options, quiet=True)
        except UserError as error:  # as with trainer.save_freq=-1. The run itself has succeeded
            console.print(f"There is no token report: {error}")
        else:
            console.print(f"Open this to see which tokens get the credit: {page}", style="bold")


def _mean(metrics: dict[str, Any], name: str) -> float | None:
    return next((value for key, value in metrics.items() if key.startswith(f"{name}/mean@")), None)
