"""A short supervised warm-up, which stands in for pretraining.

A random model would never write the tags, so it would never be rewarded. The examples teach the form of a response and
a poor habit: most give one stock guess, and only a minority name the colour in the image. The likeliest response is
then right one time in four, by chance, while sampling finds the right one often enough for RL to bring it out.
"""

import random
from collections.abc import Iterator
from typing import Any

import torch

from verl_pepo.demo import task

STEPS = 200
TRUTHFUL_SHARE = 0.25
_GUESS = next(iter(task.COLOURS))
_BATCH_SIZE = 16
_LEARNING_RATE = 1e-3


def _examples(rng: random.Random) -> Iterator[tuple[Any, str]]:
    """One batch. The colours come in turn, so each has the same share of truthful examples."""
    for index, row in enumerate(task.rows(_BATCH_SIZE, rng)):
        yield row.images[0], task.response(row.answer if index < TRUTHFUL_SHARE * _BATCH_SIZE else _GUESS)


def warm_up(model: Any, processor: Any, seed: int) -> None:
    """Trains the decoder, and leaves the vision tower as it is."""
    rng = random.Random(f"warm-up {seed}")
    message = {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": task.QUESTION}]}
    prompt = processor.apply_chat_template([message], add_generation_prompt=True)
    prompt_length = len(processor(text=[prompt], images=[task.blank()]).input_ids[0])

    model.get_encoder(modality="image").requires_grad_(False)
    optimizer = torch.optim.AdamW([weight for weight in model.parameters() if weight.requires_grad], _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, total_steps=STEPS)
    for _ in range(STEPS):
        images, responses = zip(*_examples(rng), strict=True)
        texts = [prompt + response + processor.tokenizer.eos_token for response in responses]
        batch = processor(text=texts, images=list(images), padding=True, return_tensors="pt")
        labels = batch.input_ids.masked_fill(batch.attention_mask == 0, -100)
        labels[:, :prompt_length] = -100
        model(**batch, labels=labels).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
