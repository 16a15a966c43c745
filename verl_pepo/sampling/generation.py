"""Batched sampling with a Transformers model, token ids in and token ids out.

Unlike `generate`, it encodes an image and reads a prompt once for all the responses to it, and responses join and leave
the batch one by one. A checkpoint's sampling defaults, such as Qwen2.5-VL's repetition penalty, are not applied.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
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
from verl_pepo.sampling.decoding import DecodingCache


@dataclass(eq=False)
class _Prompt:
    token_ids: list[int]
    images: Encoded | None
    # Once it is read: the last token's state, and its position on each of the family's axes.
    state: Tensor = field(init=False)
    position: Tensor = field(init=False)


@dataclass
class _Response:
    name: Hashable
    prompt: _Prompt
    draws: list[float]  # one for each token that it may have
    token_ids: list[int] = field(default_factory=list)
    log_probs: list[float] = field(default_factory=list)


class Generator:
    def __init__(self, model: Any, processor: Any, prompt_tokens: int = 8192) -> None:
        """One forward pass reads as many prompts as `prompt_tokens` allows, and at least one."""
        avoid_cudnn_attention()
        self.model, self.prompt_tokens = model.eval(), prompt_tokens
        self.family = family_of(model.config)
        self.encoder = ImageEncoder(self.family, model, processor)
        self.stops = end_tokens(processor.tokenizer, model.generation_config)
        self._banned = torch.tensor(banned_tokens(processor, model.config), dtype=torch.long, device=model.device)

    def __call__(self, requests: Sequence[Request], sampling: Sampling) -> list[Sampled]:
        """Samples one response for each request. Each must have its `token_ids`."""
        batch = Batch(self, sampling)
        finished = batch.advance(dict(enumerate(requests)))
        while len(finished) < len(requests):
            finished |= batch.advance({})
        return [finished[index] for index in range(len(requests))]

    def draw(self, states: Tensor, draws: Tensor, sampling: Sampling) -> tuple[Tensor, Tensor]:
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


class Batch:
    """The responses that are being sampled together. The model's weights must stay as they are while it is in use."""

    def __init__(self, generator: Generator, sampling: Sampling) -> None:
        self._generator, self._sampling = generator, sampling
        self._model, self._family = generator.model, generator.family
        self._stops = set() if sampling.ignore_eos else generator.stops
        self._cache = DecodingCache()
        # Both are in the cache's order.
        self._prompts: dict[Hashable, _Prompt] = {}
        self._responses: list[_Response] = []

    @torch.no_grad()
    def advance(self, joining: Mapping[Any, Request]) -> dict[Any, Sampled]:
        """Gives each response one more token, and each of `joining` its first. Returns those that have ended."""
        known = len(self._prompts)
        joined = [self._response(name, request) for name, request in joining.items()]
        unread = list(self._prompts.values())[known:]
        self._drop_unused_prompts(known, {response.prompt for response in (*self._responses, *joined)})
        states = [self._decode()] if self._responses else []
        self._read(unread)
        self._responses += joined
        if not self._responses:
            return {}
        states += [response.prompt.state[None] for response in joined]
        draws = torch.tensor([response.draws[len(response.token_ids)] for response in self._responses])
        tokens, log_probs = self._generator.draw(torch.cat(states), draws, self._sampling)
        for response, token, log_prob in zip(self._responses, tokens.tolist(), log_probs.tolist(), strict=True):
            response.token_ids.append(token)
            response.log_probs.append(log_prob)
        return self._take_finished()

    def _response(self, name: Hashable, request: Request) -> _Response:
        prompt, seed, token_ids, limit = request
        assert token_ids is not None
        media = prompt.images, prompt.options or {}, prompt.videos, token_ids
        encoded = self._generator.encoder(*media) if prompt.images or prompt.videos else None
        # The same frames at another rate may differ in nothing but their layout.
        identity = tuple(token_ids), encoded and (encoded.key, digest([*encoded.layout.values()]))
        # Each response draws from a random stream of its own, so that it does not depend on its batch.
        draws = torch.rand(self._sampling.max_tokens, generator=torch.Generator().manual_seed(seed))
        return _Response(name, self._prompts.setdefault(identity, _Prompt(token_ids, encoded)), draws[:limit].tolist())

    def _drop_unused_prompts(self, cached: int, used: set[_Prompt]) -> None:
        if len(used) < len(self._prompts):
            prompts = list(self._prompts.values())[:cached]
            self._cache.keep_prompts([index for index, prompt in enumerate(prompts) if prompt in used])
            self._prompts = {identity: prompt for identity, prompt in self._prompts.items() if prompt in used}

    def _read(self, prompts: Sequence[_Prompt]) -> None:
        longest = max((len(prompt.token_ids) for prompt in prompts), default=1)
        size = max(1, self._generator.prompt_tokens // longest)
        for start in range(0, len(prompts), size):
            self._read_together(prompts[start : start + size])

    def _read_together(self, prompts: Sequence[_Prompt]) -> None:
        model, family, read = self._model, self._family, DynamicCache()
        rows = [torch.tensor(prompt.token_ids, device=model.device) for prompt in prompts]
        input_ids, mask = _pad_left(rows), _pad_left([torch.ones_like(row) for row in rows])
        layout = family.join_images([prompt.images.layout for prompt in prompts if prompt.images])
        positions = family.position_ids(model, input_ids, mask, layout)
        features = join_features((prompt.images for prompt in prompts), model.device)
        inputs = {"attention_mask": mask, "position_ids": positions, "past_key_values": read, "use_cache": True}
        states = family.last_states(model, input_ids, features, **inputs)[:, -1].clone()
        self._cache.add_prompts(read, list(map(len, rows)))
        for row, prompt in enumerate(prompts):
            prompt.state, prompt.position, prompt.images = states[row], positions[..., row, -1].cpu(), None

    def _decode(self) -> Tensor:
        """Runs the model on each response's latest token."""
        responses, device = self._responses, self._model.device
        indices = {prompt: index for index, prompt in enumerate(self._prompts.values())}
        cached = [len(response.token_ids) - 1 for response in responses]
        positions = torch.stack([response.prompt.position for response in responses], -1) + torch.tensor(cached) + 1
        tokens = torch.tensor([response.token_ids[-1:] for response in responses], device=device)
        inputs = {"position_ids": positions[..., None].to(device), "use_cache": False}
        prompts = [indices[response.prompt] for response in responses]
        with self._cache.decoding(self._family.decoder(self._model), prompts, cached):
            return self._family.last_states(self._model, tokens, [], **inputs)[:, -1]

    def _take_finished(self) -> dict[Any, Sampled]:
        """The last response takes a finished one's place, so that the places in use stay together."""
        responses, finished = self._responses, {}
        for place in reversed(range(len(responses))):
            response = responses[place]
            has_stopped = response.token_ids[-1] in self._stops
            if has_stopped or len(response.token_ids) == len(response.draws):
                finished[response.name] = Sampled(response.token_ids, not has_stopped, log_probs=response.log_probs)
                last = responses.pop()
                if last is not response:
                    responses[place] = last
                    if cached := len(last.token_ids) - 1:
                        self._cache.move(len(responses), place, cached)
        return finished


def _pad_left(rows: list[Tensor]) -> Tensor:
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_side="left")
