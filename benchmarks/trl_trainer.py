"""TRL's side of `benchmarks.step`: its `GRPOTrainer` on the same model, rows, reward and batch."""

import argparse
import io
import json
import pkgutil
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
import torch
from datasets import Dataset
from PIL import Image
from transformers import AutoModelForImageTextToText, AutoProcessor, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from benchmarks.turns import between_steps
from verl_pepo.gpus import avoid_cudnn_attention
from verl_pepo.patches import mkl_products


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", type=json.loads, help="the fields of `benchmarks.step.TrlJob`, and a folder")
    job = argparse.Namespace(**parser.parse_args().job)
    avoid_cudnn_attention()
    if job.onednn:
        mkl_products.apply()
    score = pkgutil.resolve_name(job.reward)

    def reward(completions: list[list[dict]], truth: list[str], **_: Any) -> list[float]:
        texts = [turns[0]["content"] for turns in completions]
        return [score(solution_str=text, ground_truth=own)["score"] for text, own in zip(texts, truth, strict=True)]

    processor = AutoProcessor.from_pretrained(job.model, padding_side="left")
    if hasattr(processor.image_processor, "do_image_splitting"):
        processor.image_processor.do_image_splitting = False
    model = AutoModelForImageTextToText.from_pretrained(job.model, dtype=torch.float32, attn_implementation="sdpa")
    for part in model.model.children():
        part.requires_grad_(part is model.get_decoder())
    on_vllm = {"use_vllm": True, "vllm_mode": "colocate", "vllm_enable_sleep_mode": True}
    on_vllm |= {"vllm_gpu_memory_utilization": 0.2, "vllm_max_model_length": 4096}
    fixed_length = {"ignore_eos": True} if job.rollout == "vllm" else {"min_new_tokens": job.tokens}
    config = GRPOConfig(
        output_dir=f"{job.folder}/trl",
        max_steps=job.steps,
        num_generations=job.group,
        per_device_train_batch_size=job.micro_batch,
        gradient_accumulation_steps=job.prompts * job.group // job.micro_batch,
        max_completion_length=job.tokens,
        generation_kwargs=fixed_length,
        beta=0.001,
        learning_rate=1e-6,
        shuffle_dataset=False,
        # For the reference.
        model_init_kwargs={"dtype": "bfloat16" if job.as_on_gpus else "float32", "attn_implementation": "sdpa"},
        use_cpu=job.device == "cpu",
        bf16=job.as_on_gpus,
        gradient_checkpointing=job.as_on_gpus,
        optim="adamw_torch_fused",
        logging_steps=1,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
        **(on_vllm if job.rollout == "vllm" else {}),
    )
    trainer = GRPOTrainer(
        model,
        reward,
        config,
        train_dataset=dataset(Path(job.rows)),
        processing_class=processor,
        callbacks=[Reporter(Path(job.folder, "trl.jsonl"))],
    )
    trainer.train()


if __name__ == "__main__":
    main()
