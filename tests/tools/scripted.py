"""Responses whose turns are given."""

import json
from pathlib import Path

import torch

from tests.evaluation.helpers import parrot
from tests.tiny_models import load
from verl_pepo.models.chat import turn_end
from verl_pepo.sampling import Protocol, Request, Sampled

FAULTY = str(Path(__file__).with_name("faulty.py"))


def call(name, **arguments):
    return f"<tool_call>{json.dumps({'name': name, 'arguments': arguments})}</tool_call>"


def turn_tokens(processor, text):
    tokens = processor.tokenizer(text, add_special_tokens=False, split_special_tokens=True).input_ids
    return [*tokens, turn_end(processor)]


class Script:
    """A backend that writes `turns`, and then hands over to `backend`."""

    def __init__(self, processor, turns, backend=None):
        self.turns, self.backend, self.asked = [turn_tokens(processor, text) for text in turns], backend, []

    def sample(self, requests, protocol):
        self.asked.append(requests)
        if not self.turns:
            return self.backend.sample(requests, protocol)
        turn = self.turns.pop(0)
        limits = (request.max_tokens or protocol.max_tokens for request in requests)
        return [Sampled(turn[:limit], len(turn) > limit) for limit in limits]


def question(*images):
    parts = [{"type": "image", "image": image} for image in images]
    return [{"role": "user", "content": [*parts, {"type": "text", "text": "What is it?"}]}]


def respond(tools, prompter, script, messages, limit=2000, copies=1):
    requests = [Request(prompter.render(tools.told(messages)), 0)] * copies
    responses = tools.sample(script, requests, [messages] * copies, Protocol(1, 0, limit))
    return responses[0] if copies == 1 else responses


def caller(base, folder, *turns):
    """A checkpoint whose every turn is one of `turns`, each a single token. Their chances depend on the images."""
    model, processor = load(parrot(base, folder, *turns))
    random, _ = load(base)
    said = processor.tokenizer.convert_tokens_to_ids(list(turns))
    with torch.no_grad():
        for layer, other in zip(model.get_decoder().layers, random.get_decoder().layers, strict=True):
            layer.self_attn.o_proj.weight[2:] = 0.2 * other.self_attn.o_proj.weight[2:]
        noise = torch.randn(len(said), model.lm_head.in_features - 2, generator=torch.Generator().manual_seed(0))
        model.lm_head.weight[said, 2:] = 0.1 * noise
    model.save_pretrained(folder)
    return folder
