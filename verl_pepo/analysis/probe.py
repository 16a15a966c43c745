"""Each token's signals, from one forward pass with the picture and one without, and a third for a method that masks it.

A pass takes one reply. It keeps that reply's states for the comparison, and nothing of the prompt's.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from verl_pepo.algorithm.similarity import SimilarityMeter
from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.analysis.measured import Signals
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import Item
from verl_pepo.methods import Entropy, MaskedLogProbs, Similarity
from verl_pepo.models.family import Features
from verl_pepo.models.features import join_features
from verl_pepo.sampling.generation import Generator
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.workers.masking import Masker, MaskingRequest
from verl_pepo.workers.signals import LayerTaps, Stopwatch

_LOGIT_ROWS = 128


class Inputs(NamedTuple):
    input_ids: Tensor  # [1, S]
    features: Features
    layout: dict[str, Tensor]


@dataclass
class _Sink:
    """Stands in for a meter, to hand each layer to `take` with its index."""

    take: Callable[[int, Tensor], None]
    n_layers: int = 0

    def add_layer(self, states: Tensor) -> None:
        self.take(self.n_layers, states[0])
        self.n_layers += 1


class Probe:
    def __init__(
        self, generator: Generator, prompter: Prompter, shown: Similarity, asked: Mapping[type, Any], temperature: float
    ) -> None:
        """`shown` is the report's VS, `asked` has a method's signals, and `temperature` divides the logits."""
        model, family, self._encoder = generator.model, prompter.family, generator.encoder
        decoder = family.decoder(model)
        self._model, self._prompter, self._temperature = model, prompter, temperature
        self._shown, self.asked = shown, asked
        self._image_token = family.image_token_id(model.config)
        self._taps, self._n_layers = LayerTaps(decoder), len(decoder.layers)

    def measure(self, item: Item, replies: Iterable[list[int]]) -> Iterator[Signals]:
        prompt = self._inputs(item)
        blind = self._inputs(_without_pictures(item)) if item.pictures else None
        known: dict[tuple[int, ...], Signals] = {}
        for token_ids in replies:
            if (key := tuple(token_ids)) not in known:
                reply = torch.tensor([token_ids], device=self._model.device)
                known[key] = self._signals(prompt, blind, self._masked(item, prompt, token_ids), reply)
            if not np.isfinite(known[key].similarity + known[key].entropy).all():
                raise UserError(f"The model's output for question {item.id} is not finite. Use an earlier checkpoint.")
            yield known[key]

    @torch.no_grad()
    def _signals(self, prompt: Inputs, blind: Inputs | None, masked: Inputs | None, reply: Tensor) -> Signals:
        length = reply.shape[1]
        without: dict[int, Tensor] = {}
        if blind:
            self._forward(blind, reply, lambda layer, states: without.update({layer: states[-length:].clone()}))

        in_reply = torch.zeros_like(reply, dtype=torch.bool)
        is_image = prompt.input_ids == self._image_token
        if blind and (slots := self._prompter.family.visual_slots(self._model.config, prompt.layout)) is not None:
            is_image = is_image.masked_scatter(is_image, slots.to(is_image.device))
        images = TokenSet.from_mask(torch.cat([is_image, in_reply], 1))
        responses = TokenSet.from_mask(torch.cat([torch.zeros_like(is_image), ~in_reply], 1))
        own = self.asked.get(Similarity, self._shown)
        layers: dict[str, list[Tensor]] = {self._shown.measure: [], own.measure: []}
        shifts = []

        def take(layer: int, states: Tensor) -> None:
            for measure, values in layers.items():
                meter = SimilarityMeter(images, responses, 1, measure)
                meter.add_layer(states)
                values.append(meter.result())
            if blind and layer:
                shifts.append((states[-length:].float() - without.pop(layer).float()).norm(dim=-1))

        def mean(signal: Similarity) -> Tensor:
            return torch.stack(layers[signal.measure])[list(signal.layers(self._n_layers))].mean(0)

        entropy, log_probs = self._scores(self._forward(prompt, reply, take), reply)
        answers = {Entropy: entropy, Similarity: mean(own), MaskedLogProbs: log_probs}
        if masked:
            answers[MaskedLogProbs] = self._scores(self._forward(masked, reply, lambda *_: None), reply)[1]
        shift = torch.stack(shifts).mean(0) if blind else torch.full_like(entropy, torch.nan)
        by_layer = torch.stack(layers[self._shown.measure]).mean(1)
        columns = mean(self._shown), entropy, torch.ones_like(entropy), shift, by_layer, log_probs
        arrays: list[Any] = [values.cpu().numpy() for values in columns]
        arrays.append({kind: answers[kind].cpu().numpy() for kind in self.asked})
        return Signals(*arrays)

    def _forward(self, prompt: Inputs, reply: Tensor, take: Callable[[int, Tensor], None]) -> Tensor:
        """[S, D], the states that the output layer takes."""
        family, input_ids = self._prompter.family, torch.cat([prompt.input_ids, reply], 1)
        mask = torch.ones_like(input_ids)
        positions = family.position_ids(self._model, input_ids, mask, prompt.layout)
        inputs = {"attention_mask": mask, "position_ids": positions, "use_cache": False}
        sink: Any = _Sink(take)
        with self._taps.feeding(sink, range(self._n_layers + 1), Stopwatch("cpu")):
            return family.last_states(self._model, input_ids, prompt.features, **inputs)[0]

    def _scores(self, states: Tensor, reply: Tensor) -> tuple[Tensor, Tensor]:
        """The entropy and the log-prob of each token of the reply."""
        head, entropies, log_probs = self._model.get_output_embeddings(), [], []
        before = states[-reply.shape[1] - 1 : -1]
        for rows, tokens in zip(before.split(_LOGIT_ROWS), reply[0].split(_LOGIT_ROWS), strict=True):
            logits = head(rows).float() / self._temperature
            entropies.append(torch.special.entr(logits.softmax(-1)).sum(-1))
            log_probs.append(logits.log_softmax(-1).gather(1, tokens.unsqueeze(1)).squeeze(1))
        return torch.cat(entropies), torch.cat(log_probs)

    def _masked(self, item: Item, prompt: Inputs, token_ids: list[int]) -> Inputs | None:
        if MaskedLogProbs not in self.asked or not item.pictures:
            return None
        options = self._prompter.processor_kwargs
        masker = Masker(MaskingRequest(self.asked[MaskedLogProbs], "analysis", options), self._prompter.processor)
        encoded = self._encoder(masker.pictures(item.messages, token_ids), options)
        return prompt._replace(features=join_features([encoded], self._model.device))

    def _inputs(self, item: Item) -> Inputs:
        prompt, device = self._prompter.render(item.messages), self._model.device
        encoded = self._encoder(prompt.images, self._prompter.processor_kwargs) if prompt.images else None
        input_ids = torch.tensor([self._prompter.token_ids(prompt)], device=device)
        return Inputs(input_ids, join_features([encoded], device), encoded.layout if encoded else {})


def _without_pictures(item: Item) -> Item:
    turns = [
        turn | {"content": [part for part in turn["content"] if part["type"] != "image"]} for turn in item.messages
    ]
    return item._replace(messages=turns)
