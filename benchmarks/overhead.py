"""The paper's overhead ratio in a real run through Ray: VS, its transfer and the gate, over the whole step.

The model has Qwen2.5-VL-3B's proportions, and the batch the paper's shape. With VERL_PLATFORM=nvidia both have their
full size. Further arguments are overrides for `verl-pepo train`.
"""

import argparse
import random
import tempfile
from pathlib import Path
from statistics import fmean

from benchmarks import runs, scaled_model
from tests.processes import ON_GPU
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows

PROMPTS, STEPS = 4, 4
PHASES = ("gen", "ref", "update_actor", "update_weights")
PEPO_PARTS = ("pepo_similarity", "pepo_transfer", "pepo_gate", "pepo_weights")  # the last is the sum of the others


def phases(metrics: dict[int, dict]) -> dict[str, float]:
    """The mean seconds of the step and its parts, without the first step."""
    steps = [values for step, values in metrics.items() if step > 1]
    return {part: fmean(step[f"timing_s/{part}"] for step in steps) for part in ("step", *PHASES, *PEPO_PARTS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wider", action="store_true", help="on the CPU: a quarter of the width, not an eighth")
    parser.add_argument("overrides", nargs="*")
    args = parser.parse_args()
    if args.wider and ON_GPU:
        parser.error("--wider is for the CPU. On GPUs the model has its full size.")
    size = scaled_model.FULL if ON_GPU else scaled_model.WIDER if args.wider else scaled_model.SCALED
    shape = (scaled_model.FULL_SHAPES if ON_GPU else scaled_model.SCALED_SHAPES)["paper"]
    rng = random.Random(0)
    questions = (scaled_model.question(shape, rng) for _ in range(PROMPTS * STEPS))
    rows = [Row(str(at), IMAGE_MARKER + text, [image], "1") for at, (image, text) in enumerate(questions)]
    overrides = [
        f"hardware={'gpu' if ON_GPU else 'cpu'}",
        f"data.train_batch_size={PROMPTS}",
        f"data.max_prompt_length={shape.prompt}",
        f"data.max_response_length={shape.response}",  # which a random model nearly always reaches
        "actor_rollout_ref.model.enable_gradient_checkpointing=true",
        *("trainer.val_before_train=false", "trainer.test_freq=-1", "trainer.save_freq=-1"),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model = scaled_model.save_model(size, folder / "model")
        write_rows(rows, "generated", folder / "train.parquet")
        paths = {"actor_rollout_ref.model.path": model, "data.dir": folder}
        runs.train(folder / "run", paths, overrides + args.overrides)
        metrics = read_metrics(folder / "run")

    seconds = phases(metrics)
    whole, length = seconds.pop("step"), fmean(step["response_length/mean"] for step in metrics.values())
    print(f"A step takes {whole:.1f} s, with responses of {length:.0f} tokens")
    for part, value in seconds.items():
        print(f"  {part:16} {value:8.3f} s {value / whole:8.3%}")


if __name__ == "__main__":
    main()
