import random

import pytest

from tests.rewards.helpers import grade, tagged

CHOICES = ["20", "30", "40", "50"]
NAMES_B = [
    "B",
    "b",
    "(B)",
    "B. 30",
    "B) 30",
    "B: 30",
    "30 (B)",
    "**B**",
    "*B*",
    '"B"',
    r"\text{B}",
    "\uff08B\uff09",
    "Option B",
    "The answer is B.",
    "I think it is B",
    "B is correct",
    "故选\uff1aB",
    "B\n\nA step adds ten.",
    "A. 20 is too small.\nAnswer: B",
]


@pytest.mark.parametrize("details", [{}, {"choices": CHOICES}])
@pytest.mark.parametrize("answer", NAMES_B)
def test_letter_is_read(answer, details):
    assert grade("mathverse", tagged(answer), "B", **details).correct
    assert not grade("mathverse", tagged(answer), "A", **details).correct


@pytest.mark.parametrize(
    "answer",
    ["A or B", "B or A", "A, B", "A/B", "AB", "not A", "A is wrong", "A. 20 or B. 30", "A. 20\nB. 30", "A cat", ""],
)
def test_hedge_or_denial_is_wrong(answer):
    assert not any(grade("puzzlevqa", tagged(answer), truth, choices=CHOICES).correct for truth in "AB")


@pytest.mark.parametrize(
    ("answer", "truth", "details"),
    [
        ("30.0", "B", {"choices": CHOICES}),
        ("The missing number is 30.", "B", {"choices": CHOICES}),
        ("B", 30, {"options": CHOICES}),
        ("B", "B", {"options": str(CHOICES)}),
        ("B", "(B)", {}),
        ("C and A", "A, C", {}),
        ("C. Both A and B", "C", {}),
        ("B. third millennium B.C.E.", "B", {}),
        ("C", "A", {"choices": ["7", "8", "7"]}),
        ("A", "A", {"choices": ["B", "A"]}),
    ],
)
def test_options_texts_and_several_letters(answer, truth, details):
    assert grade("puzzlevqa", tagged(answer), truth, **details).correct


def test_only_the_named_option_is_right_whatever_the_options_say():
    rng = random.Random(0)
    texts = [
        "red",
        "12",
        "1/2",
        "A conflict",
        "Vitamin C",
        "2.86 A",
        "none of these",
        "x or y",
        "(a) and (b)",
        "DNS TLD",
    ]
    frames = ["{0}", "({0})", "{0}. {1}", "({0}) {1}", "**{0}. {1}**", "Answer: {0}", "So the answer is ({0}) {1}."]
    for _ in range(500):
        choices = rng.sample(texts, rng.randint(2, 10))
        offered = "ABCDEFGHIJ"[: len(choices)]
        letter = rng.choice(offered)
        response = tagged(rng.choice(frames).format(letter, choices[offered.index(letter)]))
        right = [truth for truth in offered if grade("mmmu_pro", response, truth, choices=choices).correct]
        assert right == [letter], (response, choices)


@pytest.mark.parametrize(
    ("answer", "truth", "correct"),
    [
        ("", "rose", False),
        ("rose", "pink primrose", False),
        ("pink primrose", "rose", False),
        ("rose or lotus", "rose", False),
        ("Boeing 737-800", "737-800", False),
        ("737-700", "737-800", False),
        ("Pink_Primrose.", "pink primrose", True),
        ("colt's foot", "colts foot", True),
        ("f/a-18", "<answer>F/A-18</answer>", True),
    ],
)
def test_class_name_must_match_whole(answer, truth, correct):
    assert grade("flower102", tagged(answer), truth).correct is correct


@pytest.mark.parametrize("sign", "-+*/")
def test_a_variable_that_closes_a_bracket_is_no_option(sign):
    cut_off = f"The angle is (17° {sign} B) divided by"
    assert not grade("puzzlevqa", tagged(cut_off), "B", choices=CHOICES).correct
    assert grade("puzzlevqa", tagged(f"After adding them {sign} B) 30"), "B", choices=CHOICES).correct
