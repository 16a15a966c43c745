"""The order in which a response is read: without its thinking, then its mark, and only then its prose."""

import pytest

from tests.rewards.helpers import grade, tagged
from verl_pepo.evaluation.grading import graded
from verl_pepo.evaluation.responses import Response
from verl_pepo.rewards import tasks

BLOCKS = [
    ("<think>", "</think>"),
    ("<Thinking>", "</Thinking>"),
    ("◁think▷", "◁/think▷"),
    ("[THINK]", "[/THINK]"),
    ("<seed:think>", "</seed:think>"),
    ("<REASONING>", "</REASONING>"),
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ("<|channel|>analysis<|message|>", "<|end|><|channel|>final<|message|>"),
]
MARKS = [
    r"\boxed{@}",
    "<answer>@</answer>",
    "<CONCLUSION>@</CONCLUSION>",
    "I see <|begin_of_box|>@<|end_of_box|> of 20.",
    '{"answer": @}',
]


def paid(response):
    """The numbers for which it is right, which must be the same in evaluation and in training on prose."""
    numbers = [number for number in "348" if grade("custom", response, number).correct]
    assert numbers == [n for n in "348" if tasks.custom(response, n, extra_info={"instruction": "none"})["acc"]]
    return numbers


@pytest.mark.parametrize(("opening", "closing"), BLOCKS)
def test_draft_in_the_thinking_is_never_the_answer(opening, closing):
    for mark in [*MARKS, "The answer is @."]:
        draft = mark.replace("@", "3") + " Some more are hidden."
        for start in (opening, ""):  # the prompt may have opened the block
            assert paid(f"{start}{draft}{closing}There are 8.") == ["8"]
            assert paid(f"{start}{draft}{closing}") == []
        assert paid(opening + draft) == []


@pytest.mark.parametrize("mark", MARKS)
def test_mark_outranks_prose_and_earns_the_training_reward(mark):
    response = "<think>It may be 4.</think>The top row has 3.\n" + mark.replace("@", "8")
    assert paid(response) == ["8"]
    assert tasks.geometry(response, "8")["acc"] == 1


@pytest.mark.parametrize(
    ("response", "numbers"),
    [
        (r"<think>That makes $\boxed{8}$.</think>", ["8"]),
        ("<think>I count them.<answer>8</answer>", ["8"]),
        (r"<think>That makes \boxed{8}", []),
        (r"<think>Maybe \boxed{8}</think>", []),
        ("<think>That makes 8.</think>", []),
        (r"So far \boxed{3}. The lower shelf seems to hold a few more, and", []),
        (r"Is it \boxed{3}? Let me count the", []),
        (r"One side is \boxed{4}." "\nFinal answer: 8", ["8"]),
        (r"I get \boxed{3}. Wait, it is 4.", ["4"]),
        (r"\boxed{3} or \boxed{4}", []),
        (r"It is not \boxed{4}.", []),
        (r"\boxed{8}. Let me check: 4 + 4 gives the same.", ["8"]),
        (r"\boxed{8}. I hope that this answer is useful.", ["8"]),
        ("<answer>3</answer> <answer>4</answer>", []),
        ('```json\n{"steps": "The answer is 3?", "final_answer": "8 cm"}\n```', ["8"]),
        ("{'count': 8, 'confidence': 0.4}", ["8"]),
        (r'<answer>{"answer": "\frac{16}{2}"}</answer>', ["8"]),
        ('{"answer": 8, "reasoning": "The top row has 3 and', ["8"]),
        ('{"reasoning": "The answer is 3. But', []),
        ('{"answer": null, "note": 3}', []),
    ],
)
def test_only_the_mark_that_a_response_stands_by_is_paid(response, numbers):
    assert paid(response) == numbers


@pytest.mark.parametrize("response", [r"So r = \boxed{5}. We choose (B).", r"The answer is B, as r = \boxed{5}."])
def test_boxed_step_gives_way_to_the_announced_option(response):
    assert [x for x in "ABC" if grade("custom", response, x, choices=["4", "10", "25"]).correct] == ["B"]


def test_json_stays_whole_where_the_truth_is_json_or_a_box():
    assert grade("custom", tagged('{"city": "Oslo"}'), '{"city": "Oslo"}').correct
    assert grade("refcoco", tagged('{"answer": "cat", "bbox_2d": [0, 0, 9, 9]}'), [0, 0, 9, 9]).correct
    assert grade(
        "refcoco", "◁think▷[5, 5, 6, 6]◁/think▷<|begin_of_box|>[0, 0, 9, 9]<|end_of_box|>", [0, 0, 9, 9]
    ).correct


def test_row_is_marked_as_unclear_only_where_no_answer_can_be_read():
    responses = ["8", "9", "8 or 9", "I cannot count them.", "<think>8", None]
    rows = [Response("here", {"response": text, "answer": "8", "unclear": True}) for text in responses]
    marked = [response.row.get("unclear", False) for response in graded(rows, "geometry3k", "default")]
    assert marked == [False, False, True, True, True, False]
    assert not any("unclear" in response.row for response in graded(rows, "geometry3k", "published"))
