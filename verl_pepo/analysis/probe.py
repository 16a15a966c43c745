"""Each token's signals, from one forward pass with the picture and one without.

A pass takes one reply. It keeps that reply's states for the comparison, and nothing of the prompt's.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from verl_pepo.algorithm import token_weights
from verl_pepo.algorithm.similarity import SimilarityMeter
from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.analysis.measured import Signals
from verl_pepo.analysis.options import gate_options
from verl_pepo.errors import UserError
from verl_pepo.evaluation.prompts import Prompter
from verl_pepo.evaluation.questions import Item
from verl_pepo.settings import PepoSettings
from verl_pepo.workers.families import family_of
from verl_pepo.workers.signals import LayerTaps, Stopwatch

_LOGIT_ROWS = 128
Inputs = dict[str, Tensor]


@dataclass
class _Sink:
    """Stands in for a meter, to hand each layer to `take` with its index."""

    take: Callable[[int, Tensor], None]
    n_layers: int = 0

    def add_layer(self, states: Tensor) -> None:
        self.take(self.n_layers, states[0])
        self.n_layers += 1


class Probe:
    def __init__(self, model: Any, prompter: Prompter, settings: PepoSettings, temperature: float) -> None:
        """`temperature` divides the logits."""
        family = family_of(model.config)
        decoder: Any = family.decoder(model)
        self._model, self._prompter, self._settings, self._temperature = model, prompter, settings, temperature
        self._image_token = family.image_token_id(model.config)
        self._taps, self._n_layers = LayerTaps(decoder), len(decoder.layers)

    def measure(self, item: Item, replies: Iterable[list[int]]) -> Iterator[Signals]:
        prompt = self._inputs(item)
        blind = self._inputs(_without_pictures(item)) if item.pictures else None
        known: dict[tuple[int, ...], Signals] = {}
        for token_ids in replies:
            if (key := tuple(token_ids)) not in known:
                known[key] = self._signals(prompt, blind, torch.tensor([token_ids], device=self._model.device))
            if not np.isfinite(known[key].similarity + known[key].entropy).all():
                raise UserError(f"The model's output for question {item.id} is not finite. Use an earlier checkpoint.")
            yield known[key]

    @torch.no_grad()
    def _signals(self, prompt: Inputs, blind: Inputs | None, reply: Tensor) -> Signals:
        length = reply.shape[1]
        without: dict[int, Tensor] = {}
        if blind:
            self._forward(blind, reply, lambda layer, states: without.update({layer: states[-length:].clone()}))

        in_reply = torch.zeros_like(reply, dtype=torch.bool)
        is_image = prompt["input_ids"] == self._image_token
        images = TokenSet.from_mask(torch.cat([is_image, in_reply], 1))
        responses = TokenSet.from_mask(torch.cat([torch.zeros_like(is_image), ~in_reply], 1))
        layers, shifts = [], []

        def take(layer: int, states: Tensor) -> None:
            meter = SimilarityMeter(images, responses, 1, self._settings.measure)
            meter.add_layer(states)
            layers.append(meter.result())
            if blind and layer:
                shifts.append((states[-length:].float() - without.pop(layer).float()).norm(dim=-1))

        entropy = self._entropy(self._forward(prompt, reply, take)[-length - 1 : -1])
        by_layer = torch.stack(layers)
        similarity = by_layer[list(self._settings.layers(self._n_layers))].mean(0)
        weight = token_weights(similarity[None], entropy[None], ~in_reply, **gate_options(self._settings))[0]
        shift = torch.stack(shifts).mean(0) if blind else torch.full_like(entropy, torch.nan)
        return Signals(*(values.cpu().numpy() for values in (similarity, entropy, weight, shift, by_layer.mean(1))))

    def _forward(self, prompt: Inputs, reply: Tensor, take: Callable[[int, Tensor], None]) -> Tensor:
        """[S, D], the states that the output layer takes."""
        inputs = prompt | {"input_ids": torch.cat([prompt["input_ids"], reply], 1)}
        if "image_grid_thw" in inputs:  # without this, the image tokens silently get text positions
            is_image = (prompt["input_ids"] == self._image_token).int()
            inputs["mm_token_type_ids"] = torch.nn.functional.pad(is_image, (0, reply.shape[1]))
        self._model.model.rope_deltas = None  # Qwen keeps those of the last prompt
        sink: Any = _Sink(take)
        with self._taps.feeding(sink, range(self._n_layers + 1), Stopwatch("cpu")):
            return self._model.model(**inputs, use_cache=False).last_hidden_state[0]

    def _entropy(self, states: Tensor) -> Tensor:
        head = self._model.get_output_embeddings()
        chunks = ((head(rows).float() / self._temperature).softmax(-1) for rows in states.split(_LOGIT_ROWS))
        return torch.cat([torch.special.entr(probabilities).sum(-1) for probabilities in chunks])

    def _inputs(self, item: Item) -> Inputs:
        text, images = self._prompter.render(item)
        options = self._prompter.processor_kwargs
        inputs = self._prompter.processor(text=[text], images=images or None, return_tensors="pt", **options)
        inputs = inputs.to(self._model.device, dtype=self._model.dtype)
        return {name: inputs[name] for name in ("input_ids", "pixel_values", "image_grid_thw") if name in inputs}


def _without_pictures(item: Item) -> Item:
    turns = [
        turn | {"content": [part for part in turn["content"] if part["type"] != "image"]} for turn in item.messages
    ]
    return item._replace(messages=turns)
