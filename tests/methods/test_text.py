"""What a method sees of a response's text."""

from dataclasses import replace

import pytest

from tests.methods.steps import padded, step_of
from verl_pepo.models import load_processor
from verl_pepo.pieces import Speller

TEXTS = ["<think>naïve\n日本</think><answer>12 °</answer>", "no tags", "<answer>a</answer> or <answer>b</answer>"]


@pytest.fixture(scope="module")
def tokenizer(tiny):
    return load_processor(str(tiny())).tokenizer


@pytest.fixture
def step(tokenizer):
    ids = tokenizer(TEXTS).input_ids
    return replace(step_of(ids, {}), token_ids=padded(ids), speller=Speller(tokenizer))


def marked(step, pattern, tokenizer):
    return [tokenizer.decode(ids[found]) for ids, found in zip(step.token_ids, step.matching(pattern), strict=True)]


def test_thinking_and_answer_can_be_told_apart(step, tokenizer):
    assert step.texts == TEXTS
    assert marked(step, "<think>(.*?)</think>", tokenizer) == ["naïve\n日本", "", ""]
    assert marked(step, "<answer>(.*?)</answer>", tokenizer) == ["12 °", "", "ab"]
    assert marked(step, "</think>.*", tokenizer) == ["</think><answer>12 °</answer>", "", ""]


def test_a_tools_turn_is_not_part_of_the_text(step, tokenizer):
    step.mask[2, : len(tokenizer("<answer>a</answer>").input_ids)] = False
    assert step.texts[2] == " or <answer>b</answer>" and marked(step, "<answer>(.*?)<", tokenizer)[2] == "b"
