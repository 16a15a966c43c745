"""Trains SmolVLM2-256M on clips in which a ball changes its color, on a CPU. See docs/video.md.

    python examples/video.py runs/video

The answer names both colors in order, so one frame cannot give it. Further arguments are overrides for `train`.
"""

import csv
import itertools
import json
import random
import subprocess
import sys
from pathlib import Path

import av
from PIL import Image, ImageDraw

QUESTION = "Name the two colors of the ball in order."
PAIRS = list(itertools.permutations(["red", "green", "blue", "yellow"], 2))
CLIPS, SIDE, RATE = 48, 224, 8  # clips in each split; pixels; frames a second
ACCURACY = "val-core/custom/acc/mean@1"
TRAINING = [
    "task=custom",
    "model=smolvlm2_256m",
    "hardware=cpu",
    "data.train_batch_size=4",
    "data.max_response_length=6",
    "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=16",
    "actor_rollout_ref.actor.use_kl_loss=false",
    "actor_rollout_ref.actor.optim.lr=5e-6",
    "trainer.total_epochs=2",
]


def seconds(colors: tuple[str, ...], rng: random.Random) -> list[list[Image.Image]]:
    """The frames of a rolling ball, one second for each color."""
    radius, y, x, speed = rng.randint(35, 55), rng.randint(60, 164), rng.randint(90, 134), rng.uniform(-2, 2)
    frames = []
    for at in range(RATE * len(colors)):
        frames.append(Image.new("RGB", (SIDE, SIDE), "white"))
        ImageDraw.Draw(frames[-1]).circle((x + speed * at, y), radius, colors[at // RATE])
    return [frames[start : start + RATE] for start in range(0, len(frames), RATE)]


def write_clip(file: Path, parts: list[list[Image.Image]]) -> None:
    with av.open(file, "w") as container:
        stream = container.add_stream("mpeg4", RATE, width=SIDE, height=SIDE, bit_rate=1_000_000)
        for frame in itertools.chain(*parts):
            container.mux(stream.encode(av.VideoFrame.from_image(frame)))
        container.mux(stream.encode())


def write_task(folder: Path) -> None:
    """The clips, each with a row in a CSV file. `shuffled` has the test clips with their seconds in random order."""
    rng, tables = random.Random(0), {name: [] for name in ("train", "test", "shuffled")}
    for split, number in itertools.product(("train", "test"), range(CLIPS)):
        colors = PAIRS[number % len(PAIRS)]
        clips = {split: (parts := seconds(colors, rng))}
        if split == "test":
            clips["shuffled"] = rng.sample(parts, len(parts))
        for name, clip in clips.items():
            write_clip(folder / f"{name}-{number}.mp4", clip)
            tables[name].append([f"{name}-{number}.mp4", QUESTION, " and ".join(colors)])
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["video", "question", "answer"], *rows])


def run(*arguments: object) -> None:
    print("verl-pepo", *arguments, flush=True)
    if code := subprocess.run([sys.executable, "-m", "verl_pepo", *map(str, arguments)]).returncode:
        sys.exit(code)


def main(out: Path, overrides: list[str]) -> None:
    (clips := out / "clips").mkdir(parents=True)
    write_task(clips)
    for name, folder, split in (("train", "data", "train"), ("test", "data", "test"), ("shuffled", "shuffled", "test")):
        options = "--split", split, "--instruction", "none", "--video-fps", 1
        run("prepare", "custom", "--source", clips / f"{name}.csv", "--out", out / folder, *options)

    run("train", *TRAINING, f"data.dir={out / 'data'}", f"trainer.default_local_dir={out / 'run'}", *overrides)
    protocol = "--benchmark", "custom", "--max-tokens", 6
    run("eval", out / "run", *protocol, "--data", out / "shuffled", "--out", out / "eval-shuffled")

    steps = [json.loads(line)["data"] for line in (out / "run" / "metrics.jsonl").read_text().splitlines()]
    before, *_, after = (step[ACCURACY] for step in steps if ACCURACY in step)
    print(f"Held-out accuracy: {before:.1%} before and {after:.1%} after. The table above has the shuffled clips.")


if __name__ == "__main__":
    if len(sys.argv) < 2 or Path(sys.argv[1]).exists():
        sys.exit("Name a new folder, as in: python examples/video.py runs/video")
    main(Path(sys.argv[1]), sys.argv[2:])
