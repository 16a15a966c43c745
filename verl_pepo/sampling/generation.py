"""Batched sampling with a Transformers model, token ids in and token ids out.

Unlike `generate`, it encodes an image and reads a prompt once for all the responses to it, and a finished response
leaves the batch. A checkpoint's sampling defaults, such as Qwen2.5-VL's repetition penalty, are not applied.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, TopKLogitsWarper, TopPLogitsWarper

from verl_pepo.digests import digest
from verl_pepo.gpus import avoid_cudnn_attention
from verl_pepo.models import family_of
from verl_pepo.models.chat import banned_tokens, end_tokens
from verl_pepo.models.features import Encoded, ImageEncoder, join_features
from verl_pepo.sampling import Request, Sampled, Sampling
from verl_pepo.sampling.decoding import append_rows, decoding


class Generator:
    def __init__(self, model: Any, processor: Any, prompt_tokens: int = 8192) -> None:
        """One forward pass reads as many prompts as `prompt_tokens` allows, and at least one."""
        avoid_cudnn_attention()
        self.model, self._prompt_tokens = model.eval(), prompt_tokens
        self._family = family_of(model.config)
        self.encoder = ImageEncoder(self._family, model, processor)
        self.stops = end_tokens(processor.tokenizer, model.generation_config)
        self._banned = torch.tensor(banned_tokens(processor, model.config), dtype=torch.long, device=model.device)

    @torch.no_grad()
    def __call__(self, requests: Sequence[Request], sampling: Sampling) -> list[Sampled]:
        """Samples one response for each request. Each must have its `token_ids`."""
        with decoding(self._family.decoder(self.model)) as cache:
            return self._complete(requests, sampling, cache)

    def _complete(self, requests: Sequence[Request], sampling: Sampling, cache: DynamicCache) -> list[Sampled]:
        stops = set() if sampling.ignore_eos else self.stops
        # Each response draws from a random stream of its own, so that it does not depend on its batch.
        streams = (torch.Generator().manual_seed(request.seed) for request in requests)
        draws = torch.stack([torch.rand(sampling.max_tokens, generator=stream) for stream in streams])
        responses: list[list[int]] = [[] for _ in requests]
        log_probs: list[list[float]] = [[] for _ in requests]
        running = list(range(len(requests)))

        states, mask, positions = self._read(requests, cache)
        for step in range(sampling.max_tokens):
            tokens, values = self._draw(states, draws[running, step], sampling)
            going = []
            for place, (row, token, value) in enumerate(zip(running, tokens.tolist(), values.tolist(), strict=True)):
                responses[row].append(token)
                log_probs[row].append(value)
                if token not in stops and step + 1 != requests[row].max_tokens:
                    going.append(place)
            if not going or step + 1 == sampling.max_tokens:
                break
            if len(going) < len(running):
                running = [running[place] for place in going]
                kept = torch.tensor(going, device=mask.device)
                cache.batch_select_indices(kept)
                tokens, mask, positions = tokens[kept], mask[kept], positions[..., kept, :]
            mask, positions = torch.nn.functional.pad(mask, (0, 1), value=1), positions + 1
            states = self._last_state(tokens.unsqueeze(1), [], mask, positions, cache)
        return [
            Sampled(response, truncated=response[-1] not in stops, log_probs=values)
            for response, values in zip(responses, log_probs, strict=True)
        ]

    def _read(self, requests: Sequence[Request], cache: DynamicCache) -> tuple[Tensor, Tensor, Tensor]:
        """Fills the cache. Returns each row's last state, its attention mask and its last position."""
        distinct: dict[tuple, tuple[int, Encoded | None]] = {}
        places = []
        for prompt, _, token_ids, _ in requests:
            assert token_ids is not None
            media = prompt.images, prompt.options or {}, prompt.videos, token_ids
            encoded = self.encoder(*media) if prompt.images or prompt.videos else None
            # The same frames at another rate may differ in nothing but their layout.
            identity = tuple(token_ids), encoded and (encoded.key, digest([*encoded.layout.values()]))
            places.append(distinct.setdefault(identity, (len(distinct), encoded))[0])

        device, images = self.model.device, [encoded for _, encoded in distinct.values()]
        rows = [torch.tensor(token_ids, device=device) for token_ids, _ in distinct]
        input_ids, mask = _pad_left(rows), _pad_left([torch.ones_like(row) for row in rows])
        layout = self._family.join_images([encoded.layout for encoded in images if encoded])
        positions = self._family.position_ids(self.model, input_ids, mask, layout)

        def read(rows: slice, into: DynamicCache) -> Tensor:
            features = join_features(images[rows], device)
            return self._last_state(input_ids[rows], features, mask[rows], positions[..., rows, :], into).clone()

        size = max(1, self._prompt_tokens // input_ids.shape[1])
        states = read(slice(size), cache)
        for start in range(size, len(input_ids), size):
            more = DynamicCache(config=self._family.decoder(self.model).config)
            states = torch.cat([states, read(slice(start, start + size), more)])
            append_rows(cache, more)

        chosen = torch.tensor(places, device=device)
        cache.batch_select_indices(chosen)
        return states[chosen], mask[chosen], positions[..., chosen, -1:]

    def _last_state(self, input_ids: Tensor, features: list, mask: Tensor, positions: Tensor, cache: Any) -> Tensor:
        inputs = {"attention_mask": mask, "position_ids": positions, "past_key_values": cache, "use_cache": True}
        return self._family.last_states(self.model, input_ids, features, **inputs)[:, -1]

    def _draw(self, states: Tensor, draws: Tensor, sampling: Sampling) -> tuple[Tensor, Tensor]:
        """Each row's next token, and its log-prob."""
        scores = self.model.get_output_embeddings()(states).float().index_fill(1, self._banned, -math.inf)
        if scores.isnan().any():
            raise FloatingPointError("The rollout model produced NaN logits.")
        if sampling.temperature == 0:
            tokens = scores.argmax(1, keepdim=True)
        else:
            scores = scores / sampling.temperature
            if sampling.top_k > 0:
                scores = TopKLogitsWarper(sampling.top_k)(None, scores)
            if sampling.top_p < 1:
                scores = TopPLogitsWarper(sampling.top_p)(None, scores)
            cumulative = scores.softmax(1).cumsum(1, dtype=torch.float64)
            tokens = torch.searchsorted(cumulative, draws[:, None].to(cumulative) * cumulative[:, -1:], right=True)
        return tokens[:, 0], scores.log_softmax(1).gather(1, tokens)[:, 0]


def _pad_left(rows: list[Tensor]) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_side="left")
