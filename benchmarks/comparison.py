"""GRPO against PEPO on SmolVLM-256M, paired by seed, on the CPU. The same command goes on after an interruption."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from scipy import optimize, stats

from benchmarks import comparison_task, runs
from verl_pepo.analysis.curves import write_curves
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.storage import write_atomically

METHODS = {"GRPO": "grpo", "PEPO": "pepo_grpo"}
SEEDS = 1, 2, 3
STEPS, SAMPLES = 24, 4
SETTINGS = (
    *("task=custom", "model=smolvlm_256m", "hardware=cpu", "reward.custom_reward_function.name=reward"),
    *("data.train_batch_size=4", "data.max_response_length=40", "data.val_batch_size=16"),
    *(f"actor_rollout_ref.actor.{setting}" for setting in ("optim.lr=5e-6", "use_kl_loss=false")),
    "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=16",
    *(f"actor_rollout_ref.rollout.val_kwargs.{each}" for each in ("do_sample=true", "temperature=1", f"n={SAMPLES}")),
    *(f"trainer.total_training_steps={STEPS}", "trainer.total_epochs=2", f"trainer.test_freq={STEPS}"),
    *("trainer.val_before_train=false", "trainer.save_freq=12", "trainer.max_actor_ckpt_to_keep=1"),
    "trainer.validation_data_dir=${trainer.default_local_dir}/validation",
)
LEVEL, POWER = 0.05, 0.8
HELD_OUT = f"val-core/{comparison_task.SOURCE}/reward/mean@{SAMPLES}"
Steps = dict[int, dict[str, Any]]


def prepare(out: Path) -> None:
    """Writes the data, and refuses a folder whose runs had other settings, since they would be taken as finished."""
    record, settings = out / "settings.txt", "\n".join([comparison_task.QUESTION, *SETTINGS, ""])
    if not any(out.glob("[!.]*")):
        write_atomically(record, [settings])
    if not record.exists() or record.read_text() != settings:
        raise SystemExit(f"{out} holds something other than this comparison. Give --out a new folder.")
    if not (out / "data").exists():
        comparison_task.write(out / "unfinished")
        (out / "unfinished").rename(out / "data")


def run(out: Path, name: str, last_step: int, *overrides: str) -> Steps:
    if HELD_OUT not in read_metrics(out / name).get(last_step, {}):
        print(f"Running {out / name}. Its progress is in {out / name}.log", flush=True)
        paths = {"data.dir": out / "data", "reward.custom_reward_function.path": Path(comparison_task.__file__)}
        runs.train(out / name, paths, [*SETTINGS, *overrides])
    return read_metrics(out / name)


def estimate(values: Sequence[float], form: str = ".1f") -> str:
    """Formats the mean, Student's interval over the seeds, and each seed's value, as two cells of a table."""
    mean, reach = fmean(values), stats.t.isf(LEVEL / 2, len(values) - 1) * stats.sem(values)
    each = ", ".join(format(value, form) for value in values)
    return f"{mean:{form}} ({mean - reach:{form}} to {mean + reach:{form}}) | {each}"


def detectable(differences: Sequence[float]) -> float:
    """Returns the true difference that a paired t-test, with these seeds and scatter, finds with probability POWER."""
    freedom = len(differences) - 1
    critical = stats.t.isf(LEVEL / 2, freedom) ** 2  # t squared follows F, which covers both tails
    shift = optimize.brentq(lambda shift: stats.ncf.sf(critical, 1, freedom, shift**2) - POWER, 0.1, 100)
    return shift * stdev(differences) / len(differences) ** 0.5


def mean_over_steps(steps: Steps, metric: str) -> float:
    return fmean(steps[step][metric] for step in range(1, STEPS + 1))


def table(results: dict[str, list[Steps]]) -> str:
    """`results` has each method's runs in the order of the seeds."""
    lines = ["| Measure | Method | Mean (95% interval) | By seed |", "|---|---|---|---|"]
    measures = {
        "Test F1 after training, %": lambda steps: 100 * steps[STEPS][HELD_OUT],
        "Training F1 over all steps, %": lambda steps: 100 * mean_over_steps(steps, "reward/score"),
        "Response length over all steps": lambda steps: mean_over_steps(steps, "response_length/mean"),
    }
    for title, measure in measures.items():
        grpo, pepo = ([measure(steps) for steps in results[name]] for name in METHODS)
        gains = [ours - baseline for ours, baseline in zip(pepo, grpo, strict=True)]
        lines += [
            f"| {title} | GRPO | {estimate(grpo)} |",
            f"| | PEPO | {estimate(pepo)} |",
            f"| | PEPO minus GRPO | {estimate(gains, '+.1f')} |",
            f"| | Smallest detectable difference | {detectable(gains):.1f} | |",
        ]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/comparison"))
    out = parser.parse_args().out
    prepare(out)
    results: dict[str, list[Steps]] = {name: [] for name in METHODS}
    for seed in SEEDS:
        for name, algorithm in METHODS.items():
            results[name].append(run(out, f"{algorithm}-{seed}", STEPS, f"algorithm={algorithm}", f"seed={seed}"))
        print(write_curves([out / f"{algorithm}-{seed}" for algorithm in METHODS.values()], out / f"curves-{seed}"))
    start = run(out, "start", 0, "trainer.val_before_train=true", "trainer.val_only=true")
    print(f"The starting model's test F1 is {start[0][HELD_OUT]:.1%}.\n\n{table(results)}\n")
    low, high = (
        fmean(mean_over_steps(steps, f"pepo/weight_{end}") for steps in results["PEPO"]) for end in ("p05", "p95")
    )
    print(f"In an average step, nine in ten of PEPO's weights lie between {low:.2f} and {high:.2f}.")


if __name__ == "__main__":
    main()
