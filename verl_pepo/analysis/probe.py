"""Each token's signals, from one forward pass with the images and one without, and one for each of a method's views.

A pass takes one response. It keeps that response's states for the comparison, and nothing of the prompt's.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from verl_pepo.algorithm.similarity import SimilarityMeter
from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.analysis.measured import TokenValues, Visual
from verl_pepo.analysis.visuals import blind_response, locate, written_in
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import Item
from verl_pepo.methods import Signal, Similarity, View
from verl_pepo.methods.running import Pass
from verl_pepo.models.family import among
from verl_pepo.models.features import Encoded, join_features
from verl_pepo.models.prompts import without_media
from verl_pepo.sampling import Rendered, Sampled
from verl_pepo.sampling.generation import Generator
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.workers.predictions import reduce_predictions
from verl_pepo.workers.signals import LayerTaps, Stopwatch
from verl_pepo.workers.views import Viewer

_LOGIT_ROWS = 128


class _Prompt(NamedTuple):
    rendered: Rendered
    token_ids: list[int]
    encoded: Encoded | None


class _Sequence(NamedTuple):
    input_ids: Tensor  # [1, S]
    encoded: list[Encoded]  # the prompt's images and videos, and then the tools' images
    written: Tensor  # the positions of the response's tokens that the model wrote
    hidden: "_Sequence | None" = None  # the sequence whose image tokens this one leaves out, keeping its positions


class Probe:
    def __init__(
        self, generator: Generator, prompter: Prompter, shown: Similarity, passes: Sequence[Pass], temperature: float
    ) -> None:
        """`shown` is the report's VS, `passes` are a method's, and `temperature` divides the logits."""
        model, family, self._encoder = generator.model, prompter.family, generator.encoder
        decoder = family.decoder(model)
        self._model, self._prompter, self._temperature = model, prompter, temperature
        self._shown, self._passes = shown, passes
        self._taps, self._n_layers = LayerTaps(decoder), len(decoder.layers)

    def measure(self, item: Item, responses: Iterable[Sampled], other: dict | None = None) -> Iterator[TokenValues]:
        """`other` is another question's image, for a view that needs one."""
        prompt = self._prompt(item.messages)
        blind_prompt = self._prompt(without_media(item.messages)) if prompt.encoded else prompt
        known: dict[tuple[int, ...], TokenValues] = {}
        for response in responses:
            if response.images or (signals := known.get(tuple(response.token_ids))) is None:
                signals = known[tuple(response.token_ids)] = self._signals(item, prompt, blind_prompt, response, other)
            if not np.isfinite(signals.similarity + signals.entropy).all():
                raise UserError(f"The model's output for question {item.id} is not finite. Use an earlier checkpoint.")
            yield signals

    @torch.no_grad()
    def _signals(
        self, item: Item, prompt: _Prompt, blind_prompt: _Prompt, response: Sampled, other: dict | None
    ) -> TokenValues:
        sequence = self._sequence(prompt, response)
        visuals = locate(self._prompter, prompt.rendered, prompt.token_ids, response)
        without: dict[int, Tensor] = {}
        if visuals:
            blind = self._sequence(blind_prompt, blind_response(self._prompter, response, visuals))
            self._forward(blind, lambda layer, states: without.update({layer: states[blind.written]}))

        written, is_visual = sequence.written, self._is_visual(sequence)
        images, responses = _tokens(is_visual.nonzero()[:, 0]), _tokens(written)
        by_layer: list[Tensor] = []
        singly = self._meters(visuals, len(prompt.token_ids), is_visual, written) if len(visuals) > 1 else []
        shifts = []

        def take(layer: int, states: Tensor) -> None:
            of_layer = SimilarityMeter(images, responses, 1, self._shown.measure)
            of_layer.add_layer(states)
            by_layer.append(of_layer.result())
            if layer in self._shown.layers(self._n_layers):
                for meter in singly:
                    meter.add_layer(states)
            if visuals and layer:
                shifts.append((states[written].float() - without.pop(layer).float()).norm(dim=-1))

        clean, *in_views = self._passes
        last_states, answers = self._run(sequence, clean, take, None)
        for wanted in in_views:
            seen = self._in_view(wanted.view, item, prompt, response, other) if visuals and wanted.view else sequence
            answers |= self._run(seen, wanted, lambda *_: None, last_states)[1]
        entropy, log_probs = self._scores(sequence, last_states).values()

        similarity = torch.stack(by_layer)[list(self._shown.layers(self._n_layers))].mean(0)
        in_response = written - len(prompt.token_ids)
        by_visual = entropy.new_full((len(written), len(visuals)), torch.nan)
        for column, visual in enumerate(visuals):
            after = in_response >= visual.stop
            by_visual[after, column] = singly[column].result() if singly else similarity[after]
        sighted = in_response >= (visuals[0].stop if visuals else 0)

        def spread(values: Tensor, empty: float = 0) -> np.ndarray:
            """Spreads them over the whole response, with `empty` at the tools' tokens."""
            whole = values.new_full((len(response.token_ids), *values.shape[1:]), empty)
            return whole.index_copy(0, in_response, values).cpu().numpy()

        return TokenValues(
            similarity=spread(similarity),
            entropy=spread(entropy),
            weight=spread(torch.ones_like(entropy)),
            shift=spread(torch.stack(shifts).mean(0) if visuals else torch.zeros_like(entropy)),
            by_layer=torch.stack(by_layer)[:, sighted].mean(1).cpu().numpy(),
            by_visual=spread(by_visual, torch.nan),
            visuals=visuals,
            log_probs=spread(log_probs),
            answers={signal: spread(values) for signal, values in answers.items()},
        )

    def _meters(
        self, visuals: Sequence[Visual], start: int, is_visual: Tensor, written: Tensor
    ) -> list[SimilarityMeter]:
        """Returns one for each visual alone, and the tokens after it. `start` is the response's position."""
        meters = []
        for visual in visuals:
            first, stop = start + visual.start, start + visual.stop
            images = _tokens(first + is_visual[first:stop].nonzero()[:, 0])
            meters.append(SimilarityMeter(images, _tokens(written[written >= stop]), 1, self._shown.measure))
        return meters

    def _is_visual(self, sequence: _Sequence) -> Tensor:
        """[S], the tokens that VS pools."""
        family, config = self._prompter.family, self._model.config
        found = among(sequence.input_ids[0], family.visual_ids(config))
        if sequence.encoded and (slots := family.visual_slots(config, self._layout(sequence))) is not None:
            return found.masked_scatter(found, slots.to(found.device))
        return found

    def _layout(self, sequence: _Sequence) -> dict[str, Tensor]:
        return self._prompter.family.join_images([encoded.layout for encoded in sequence.encoded])

    def _forward(self, sequence: _Sequence, take: Callable[[int, Tensor], None]) -> Tensor:
        """[S, D], the states that the output layer takes."""
        family, input_ids = self._prompter.family, sequence.input_ids
        mask, features = torch.ones_like(input_ids), join_features(sequence.encoded, self._model.device)
        whole = sequence.hidden or sequence
        positions = family.position_ids(
            self._model, whole.input_ids, torch.ones_like(whole.input_ids), self._layout(whole)
        )
        if sequence.hidden:
            positions = positions[..., ~among(whole.input_ids[0], family.visual_ids(self._model.config))]
        inputs = {"attention_mask": mask, "position_ids": positions, "use_cache": False}
        indices = count()
        with self._taps.feeding(
            lambda states: take(next(indices), states[0]), range(self._n_layers + 1), Stopwatch("cpu")
        ):
            return family.last_states(self._model, input_ids, features, **inputs)[0]

    def _run(
        self, sequence: _Sequence, wanted: Pass, take: Callable[[int, Tensor], None], clean_states: Tensor | None
    ) -> tuple[Tensor, dict[Signal, Tensor]]:
        """Returns the states that predict the tokens which the model wrote, and the signals of `wanted` for those."""
        images, responses = _tokens(self._is_visual(sequence).nonzero()[:, 0]), _tokens(sequence.written)
        signals = wanted.signals.values()
        meters = {signal: signal.meter(images, responses, 1, None) for signal in signals if signal.reads_states}

        def feed(layer: int, states: Tensor) -> None:
            take(layer, states)
            for signal, meter in meters.items():
                if layer in signal.layers(self._n_layers):
                    meter.add_layer(states)

        states, token_ids = self._forward(sequence, feed)[sequence.written - 1], sequence.input_ids[0, sequence.written]
        predicted = {signal: signal for signal in signals if signal.reads_predictions}
        head, clean_states = self._model.get_output_embeddings(), clean_states if wanted.compares else None
        answers = reduce_predictions(predicted, head, token_ids, states, clean_states, self._temperature)
        if from_verl := {signal: signal.verl_output for signal in signals if signal.verl_output}:
            scores = self._scores(sequence, states)
            answers |= {signal: scores[name] for signal, name in from_verl.items()}
        return states, answers | {signal: meter.result() for signal, meter in meters.items()}

    def _scores(self, sequence: _Sequence, states: Tensor) -> dict[str, Tensor]:
        """Returns what veRL's own pass would."""
        head, token_ids = self._model.get_output_embeddings(), sequence.input_ids[0, sequence.written]
        entropies, log_probs = [], []
        for part, tokens in zip(states.split(_LOGIT_ROWS), token_ids.split(_LOGIT_ROWS), strict=True):
            logits = head(part).float() / self._temperature
            entropies.append(torch.special.entr(logits.softmax(-1)).sum(-1))
            log_probs.append(logits.log_softmax(-1).gather(1, tokens.unsqueeze(1)).squeeze(1))
        return {"entropy": torch.cat(entropies), "log_probs": torch.cat(log_probs)}

    def _in_view(self, view: View, item: Item, prompt: _Prompt, response: Sampled, other: dict | None) -> _Sequence:
        if view.absent == "prompt":
            return self._sequence(self._prompt(without_media(item.messages)), response)
        if view.absent == "attention":
            visual_ids = self._prompter.family.visual_ids(self._model.config)
            text = prompt._replace(
                token_ids=[each for each in prompt.token_ids if each not in visual_ids], encoded=None
            )
            return self._sequence(text, response)._replace(hidden=self._sequence(prompt, response))
        options = self._prompter.options_for(prompt.rendered)
        viewer = Viewer(view, self._prompter.processor, options, "analysis", number=1, total=1)
        pixel_values = viewer.processed(item.messages, response.token_ids, other)
        encoded = self._encoder.with_pixels(prompt.rendered.images, options, pixel_values)
        return self._sequence(prompt._replace(encoded=encoded), response)

    def _prompt(self, messages: list[dict]) -> _Prompt:
        rendered = self._prompter.render(messages)
        token_ids, options = self._prompter.token_ids(rendered), self._prompter.options_for(rendered)
        if not (rendered.images or rendered.videos):
            return _Prompt(rendered, token_ids, None)
        return _Prompt(rendered, token_ids, self._encoder(rendered.images, options, rendered.videos, token_ids))

    def _sequence(self, prompt: _Prompt, response: Sampled) -> _Sequence:
        encoded, device = [prompt.encoded] if prompt.encoded else [], self._model.device
        if response.images:
            encoded.append(self._encoder(response.images, self._prompter.options_for(prompt.rendered)))
        written = torch.from_numpy(len(prompt.token_ids) + np.flatnonzero(written_in(response))).to(device)
        return _Sequence(torch.tensor([prompt.token_ids + response.token_ids], device=device), encoded, written)


def _tokens(positions: Tensor) -> TokenSet:
    return TokenSet(positions, torch.zeros_like(positions))
