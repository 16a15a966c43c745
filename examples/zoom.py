"""A tiny model learns by RL where to zoom. It runs on a CPU: python examples/zoom.py

Each image has four squares of fine stripes, each in another pair of colours, and the question asks for the colour of
one of them. At the size at which the model sees the image, every square is the same grey.

A supervised warm-up stands in for pretraining. It teaches the model to call `zoom` and to name the colour that comes
back, and then a poor habit: most of its later examples zoom into the first square, whichever was asked for. It also
shows the true answers without the tool, so that the model has a chance to learn them without zooming.
"""

import argparse
import json
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row, write_rows
from verl_pepo.demo.model import build_model, build_processor
from verl_pepo.models import family_of
from verl_pepo.tools.toolbox import Limits, Toolbox, described
from verl_pepo.tools.zoom import zoom

QUESTIONS = [f"What colour is the {row} {side} square?" for row in ("top", "bottom") for side in ("left", "right")]
# How far a stripe is from grey. The next one is as far the other way.
COLOURS = {"red": (90, -90, -90), "green": (-90, 90, -90), "blue": (-90, -90, 90), "white": (90, 90, 90)}
SIDE, SEEN = 448, 112  # as stored, and as the processor shows it
BOXES = [[left, top, left + 250, top + 250] for top in (125, 625) for left in (125, 625)]
CALL = '<tool_call>{"name": "zoom", "arguments": {"box": ', "}}</tool_call>"
RESULT = "<tool_response>\n", "\n</tool_response>"
WARM_UP_IMAGES, TRAIN_ROWS, TEST_ROWS = 128, 160, 200
WARM_UP_STEPS, RL_STEPS = 400, 20


def draw(rng: random.Random) -> tuple[Image.Image, list[str], int]:
    """An image, its squares' colours, and the square to ask about."""
    colours, asked = rng.sample(list(COLOURS), 4), rng.randrange(4)
    pixels = np.full((SIDE, SIDE, 3), 128.0) + rng.randint(-15, 15)
    fade = np.minimum(1, 3 * np.sin(np.linspace(0, np.pi, SEEN)) ** 2)  # a sharp edge would keep a trace of the colour
    for box, colour in zip(BOXES, colours, strict=True):
        left, top, right, bottom = (value * SIDE // 1000 for value in box)
        stripes = fade * np.cos(np.pi / 2 * (np.arange(SEEN) + rng.randrange(4)))
        pixels[top:bottom, left:right] += stripes[:, None, None] * COLOURS[colour]
    return Image.fromarray(pixels.round().astype(np.uint8)), colours, asked


def answer(colour: str) -> str:
    return f"<think>I see {colour}.</think><answer>{colour}</answer>"


def examples(description: str, rng: random.Random) -> list[tuple[list[dict], list[Image.Image]]]:
    """For one image: a chat without the tool, one that zooms into the right square, and one that takes the first."""
    image, colours, asked = draw(rng)
    question = {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": QUESTIONS[asked]}]}
    chats = [([question, {"role": "assistant", "content": answer(colours[asked])}], [image])]
    before, after = ({"type": "text", "text": text} for text in RESULT)
    for square in (asked, 0):
        turns = [
            {"role": "assistant", "content": str(BOXES[square]).join(CALL)},
            {"role": "user", "content": [before, {"type": "image"}, after]},
            {"role": "assistant", "content": answer(colours[square])},
        ]
        chats.append((described([question, *turns], description), [image, zoom([image], BOXES[square])]))
    return chats


@torch.no_grad()
def encoded(model: Any, processor: Any, chat: list[dict], images: list[Image.Image]) -> tuple[torch.Tensor, ...]:
    """Tokens, positions and image features. The vision tower stays random, so it reads each image only once."""
    inputs = processor(text=[processor.apply_chat_template(chat)], images=images, return_tensors="pt")
    positions, _ = model.model.get_rope_index(inputs.input_ids, inputs.mm_token_type_ids, inputs.image_grid_thw)
    features = model.model.get_image_features(inputs.pixel_values, inputs.image_grid_thw).pooler_output
    return inputs.input_ids[0], positions[:, 0], torch.cat(features)


def loss(model: Any, batch: list[tuple[torch.Tensor, ...]]) -> torch.Tensor:
    """Of chats that have one length."""
    tokens, positions, features = map(torch.stack, zip(*batch, strict=True))
    inputs = {"position_ids": positions.transpose(0, 1), "use_cache": False}
    states = family_of(model.config).last_states(model, tokens, [features.flatten(0, 1)], **inputs)
    is_text = tokens[:, 1:] != model.config.image_token_id
    return torch.nn.functional.cross_entropy(model.lm_head(states[:, :-1][is_text]), tokens[:, 1:][is_text])


def warmed_up(seed: int) -> tuple[Any, Any]:
    processor, description = build_processor(), Toolbox(["zoom"], Limits()).description
    processor.image_processor.size["longest_edge"] = SEEN * SEEN
    # Whole phrases as tokens keep this quick. The tokenizer has little but bytes otherwise.
    phrases = description, *QUESTIONS, *CALL, *RESULT, *map(str, BOXES), *COLOURS, "system\n", "user\n", "assistant\n"
    processor.tokenizer.add_tokens(list(phrases))
    model, rng = build_model(processor, seed), random.Random(f"warm-up {seed}")
    chats = ([encoded(model, processor, *chat) for chat in examples(description, rng)] for _ in range(WARM_UP_IMAGES))
    unaided, right, first = zip(*chats, strict=True)

    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.5e-3, total_steps=WARM_UP_STEPS)
    for step in range(WARM_UP_STEPS):
        habit = first if step >= WARM_UP_STEPS // 2 else right
        zooming = rng.sample(right, 4) + rng.sample(habit, 8)
        (loss(model, zooming) + loss(model, rng.sample(unaided, 4))).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    return model, processor


def build(out: Path, seed: int) -> None:
    """Writes out/data and out/model."""
    rng = random.Random(seed)
    (out / "data").mkdir(parents=True)
    for split, count in (("train", TRAIN_ROWS), ("test", TEST_ROWS)):
        drawn = enumerate(draw(rng) for _ in range(count))
        rows = (
            Row(str(at), IMAGE_MARKER + QUESTIONS[asked], [image], colours[asked])
            for at, (image, colours, asked) in drawn
        )
        write_rows(rows, "stripes", out / "data" / f"{split}.parquet")
    for part in warmed_up(seed):
        part.save_pretrained(out / "model")


def verl_pepo(*arguments: object) -> None:
    print("\n$ verl-pepo", *arguments, flush=True)
    if code := subprocess.run([sys.executable, "-m", "verl_pepo", *map(str, arguments)]).returncode:
        sys.exit(code)


def train(out: Path, name: str, seed: int, *overrides: str) -> Path:
    verl_pepo(
        *("train", "task=demo", "hardware=cpu", *overrides, f"seed={seed}"),
        *(f"data.dir={out}/data", f"data.val_files={out}/data/test.parquet", "data.max_response_length=64"),
        *(f"trainer.default_local_dir={out / name}", f"trainer.total_training_steps={RL_STEPS}"),
        *("actor_rollout_ref.actor.optim.lr=2e-4", "trainer.val_before_train=False", "trainer.test_freq=-1"),
    )
    return out / name


def accuracy(out: Path, model: Path, tools: str) -> float:
    """Greedy, on the held-out images."""
    folder = out / f"eval-{model.name}-{tools}"
    data = "--benchmark", "custom", "--data", out / "data" / "test.parquet"
    verl_pepo("eval", model, "--tools", tools, *data, "--max-tokens", 64, "--backend", "transformers", "--out", folder)
    lines = (folder / "custom-test.jsonl").read_text().splitlines()
    return sum(json.loads(line)["correct"] for line in lines) / len(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("runs/zoom"), help="a new folder (default: runs/zoom)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--control", action="store_true", help="also train for as many steps without the tool")
    args = parser.parse_args()
    if (out := args.out).exists():
        parser.error(f"{out} exists. Choose another --out, or delete it.")

    print(f"Drawing the images and warming up a tiny Qwen2.5-VL, in {out}", flush=True)
    build(out, args.seed)
    results = {"before RL, with zoom": accuracy(out, out / "model", "zoom")}
    run = train(out, "run", args.seed, "tools=zoom")
    results["after RL, with zoom"] = accuracy(out, run, "zoom")
    results["after RL, zoom taken away"] = accuracy(out, run, "none")
    if args.control:
        results["after RL without zoom"] = accuracy(out, train(out, "control", args.seed), "none")
    (out / "summary.json").write_text(json.dumps(results, indent=2) + "\n")
    print(f"\nAccuracy on {TEST_ROWS} held-out images; chance is 25%")
    for name, value in results.items():
        print(f"  {name:28}{value:6.1%}")


if __name__ == "__main__":
    main()
