"""Batched sampling with Transformers' `generate`, token ids in and token ids out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, LogitsProcessor, TopKLogitsWarper, TopPLogitsWarper


@dataclass(frozen=True)
class Sampling:
    max_tokens: int
    temperature: float = 1.0  # 0 is greedy
    top_p: float = 1.0
    top_k: int = -1
    ignore_eos: bool = False


@dataclass
class Prompt:
    token_ids: list[int]  # with the image placeholders already expanded
    seed: int
    images: list[Any] = field(default_factory=list)
    processor_kwargs: dict[str, Any] = field(default_factory=dict)


@dataclass
class Completion:
    token_ids: list[int]
    log_probs: list[float]


def banned_tokens(processor: Any, hf_config: Any) -> list[int]:
    """A placeholder has no picture behind it, and the logits past the tokenizer's last token have no text."""
    size = hf_config.get_text_config().vocab_size
    placeholders = processor.tokenizer.convert_tokens_to_ids([processor.image_token, processor.video_token])
    # InternVL3's tokenizer has a video placeholder for which the model has no logit.
    tokens = [token for token in placeholders if token is not None and token < size]
    return [*tokens, *range(len(processor.tokenizer), size)]


class Generator:
    def __init__(self, model: Any, processor: Any) -> None:
        self.model = model.eval()
        self._processor = processor
        tokenizer = processor.tokenizer
        stops = model.generation_config.eos_token_id
        self.stops = {tokenizer.eos_token_id, *(stops if isinstance(stops, list) else [stops])} - {None}
        self._pad = tokenizer.pad_token_id
        # A checkpoint's own defaults (Qwen2.5-VL's has a repetition penalty) would change the policy being sampled.
        model.generation_config = GenerationConfig()
        self._banned = torch.tensor(banned_tokens(processor, model.config))

    @torch.no_grad()
    def __call__(self, prompts: Sequence[Prompt], sampling: Sampling) -> list[Completion]:
        inputs = {name: value.to(self.model.device) for name, value in self._inputs(prompts).items()}
        stops = set() if sampling.ignore_eos else self.stops
        sampler = _Sampler([prompt.seed for prompt in prompts], sampling, self._banned)
        sequences = self.model.generate(
            **inputs,
            max_new_tokens=sampling.max_tokens,
            do_sample=False,
            eos_token_id=sorted(stops) or None,
            pad_token_id=self._pad,
            logits_processor=[sampler],
        )
        completions = []
        new_tokens = sequences[:, inputs["input_ids"].shape[1] :].tolist()
        for tokens, log_probs in zip(new_tokens, torch.cat(sampler.log_probs, dim=1).tolist(), strict=True):
            length = next((at + 1 for at, token in enumerate(tokens) if token in stops), len(tokens))
            completions.append(Completion(tokens[:length], log_probs[:length]))
        return completions

    def _inputs(self, prompts: Sequence[Prompt]) -> dict[str, Tensor]:
        rows = [torch.tensor(prompt.token_ids) for prompt in prompts]
        inputs = {
            "input_ids": _pad_left(rows, self._pad),
            "attention_mask": _pad_left([torch.ones_like(row) for row in rows], 0),
        }
        pictures = [
            self._processor(
                text=self._processor.image_token * len(prompt.images),
                images=prompt.images,
                return_tensors="pt",
                **prompt.processor_kwargs,
            )
            for prompt in prompts
            if prompt.images
        ]
        for name in ("pixel_values", "image_grid_thw"):
            if pictures and name in pictures[0]:
                inputs[name] = torch.cat([picture[name] for picture in pictures])
        if "image_grid_thw" in inputs:
            # Without this, `generate` silently gives the image tokens text positions.
            inputs["mm_token_type_ids"] = (inputs["input_ids"] == self._processor.image_token_id).int()
        return inputs


class _Sampler(LogitsProcessor):
    """Draws each row's token from that row's own random stream, so a reply does not depend on its batch.

    `generate` runs greedily on scores in which only the drawn token is possible.
    """

    def __init__(self, seeds: list[int], sampling: Sampling, banned: Tensor) -> None:
        self._sampling, self._banned = sampling, banned
        streams = (torch.Generator().manual_seed(seed) for seed in seeds)
        self._draws = torch.stack([torch.rand(sampling.max_tokens, generator=stream) for stream in streams])
        self.log_probs: list[Tensor] = []

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        sampling = self._sampling
        scores = scores.index_fill(1, self._banned.to(scores.device), -math.inf)
        if scores.isnan().any():
            raise FloatingPointError("The rollout model produced NaN logits.")
        if sampling.temperature == 0:
            tokens = scores.argmax(1, keepdim=True)
        else:
            scores = scores / sampling.temperature
            if sampling.top_k > 0:
                scores = TopKLogitsWarper(sampling.top_k)(input_ids, scores)
            if sampling.top_p < 1:
                scores = TopPLogitsWarper(sampling.top_p)(input_ids, scores)
            cumulative = scores.softmax(1).cumsum(1, dtype=torch.float64)
            draws = self._draws[:, len(self.log_probs), None].to(cumulative) * cumulative[:, -1:]
            tokens = torch.searchsorted(cumulative, draws, right=True)
        self.log_probs.append(scores.log_softmax(1).gather(1, tokens))
        return torch.full_like(scores, -math.inf).scatter_(1, tokens, 0.0)


def _pad_left(rows: list[Tensor], value: int) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=value, padding_side="left")
