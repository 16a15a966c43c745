"""TRL's side of `benchmarks.step`: its `GRPOTrainer` on the same model, rows, reward and batch."""

import argparse
import io
import json
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
import torch
from datasets import Dataset
from PIL import Image
from transformers import AutoModelForImageTextToText, AutoProcessor, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from benchmarks.turns import between_steps
from verl_pepo.rewards.tasks import geometry


class Reporter(TrainerCallback):
    def __init__(self, metrics: Path) -> None:
        self._metrics = metrics

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        between_steps()

    def on_log(self, *args: Any, logs: dict[str, float], **kwargs: Any) -> None:
        with self._metrics.open("a") as file:
            print(json.dumps(logs), file=file)


def dataset(rows: Path) -> Dataset:
    return Dataset.from_list(
        [
            {
                "prompt": [{"role": "user", "content": row["prompt"][0]["content"].removeprefix("<image>")}],
                "image": Image.open(io.BytesIO(row["images"][0]["bytes"])).convert("RGB"),
                "truth": row["reward_model"]["ground_truth"],
            }
            for row in pq.read_table(rows).to_pylist()
        ]
    )


def reward(completions: list[list[dict]], truth: list[str], **_: Any) -> list[float]:
    return [geometry(turns[0]["content"], own)["score"] for turns, own in zip(completions, truth, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=json.loads)
    job = argparse.Namespace(**parser.parse_args().job)
    processor = AutoProcessor.from_pretrained(job.model, padding_side="left")
    processor.image_processor.do_image_splitting = False
    model = AutoModelForImageTextToText.from_pretrained(job.model, dtype=torch.float32, attn_implementation="sdpa")
    for part in (model.model.vision_model, model.model.connector):
        part.requires_grad_(False)
    config = GRPOConfig(
        output_dir=job.folder,
        max_steps=job.steps,
        num_generations=job.group,
        per_device_train_batch_size=job.micro_batch,
        gradient_accumulation_steps=job.prompts * job.group // job.micro_batch,
        max_completion_length=job.tokens,
        generation_kwargs={"min_new_tokens": job.tokens} if job.fixed_length else None,
        beta=0.001,
        learning_rate=1e-6,
        shuffle_dataset=False,
        model_init_kwargs={"dtype": "float32", "attn_implementation": "sdpa"},
        use_cpu=True,
        bf16=False,
        gradient_checkpointing=False,
        optim="adamw_torch_fused",
        logging_steps=1,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
    )
    trainer = GRPOTrainer(
        model,
        reward,
        config,
        train_dataset=dataset(Path(job.rows)),
        processing_class=processor,
        callbacks=[Reporter(Path(job.metrics))],
    )
    trainer.train()


if __name__ == "__main__":
    main()
