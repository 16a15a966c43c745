import pytest

from tests.rewards.helpers import grade, tagged

ANGLES = {"choices": ["135°", "140°", "145°"], "question_type": "multi_choice", "answer_type": "text"}
INTEGER, TENTHS = {"answer_type": "integer"}, {"answer_type": "float", "precision": 1.0}


@pytest.mark.parametrize(
    ("dataset", "response", "truth", "details", "default", "published"),
    [
        ("geometry3k", tagged("2/4"), "1/2", {}, True, False),
        ("geometry3k", "<answer>5.0.", 5, {}, True, True),
        ("geometry3k", tagged(r"\boxed{2π}"), r"2 \pi", {}, True, True),
        ("mathverse", tagged("B. 30"), "B", {}, True, False),
        ("logicvista", tagged("A or B"), "B", {}, False, True),
        ("puzzlevqa", tagged("(B)"), "B", {}, True, False),
        ("puzzlevqa", tagged("B"), "B", {}, True, True),
        ("flower102", tagged("Rose"), "rose", {}, True, False),
        ("flower102", tagged("rose"), "rose", {}, True, True),
        ("refcoco", tagged("[0, 0, 10, 10]"), [0, 0, 10, 10], {}, True, False),
        ("refcoco", tagged('{"bbox_2d": [0, 0, 10, 5]}'), [0, 0, 10, 10], {}, True, False),
        ("refcoco", tagged('{"bbox_2d": [0, 0, 10, 6]}'), [0, 0, 10, 10], {}, True, True),
        ("papo_counting", "There are 4.", "4", {}, True, False),
        ("papo_geometry3k", r"\boxed{3} no, \boxed{1 / 2}", "0.5", {}, True, True),
        ("mathvista", tagged("(c)"), "145°", ANGLES, True, True),
        ("mathvista", tagged("245"), "145°", ANGLES, False, True),
        ("mathvista", tagged(""), "135°", ANGLES, False, True),
        ("mathvista", tagged("(A) or (B)"), "135°", ANGLES, False, True),
        ("mathvista", tagged("The answer is C."), "145°", ANGLES, True, False),
        ("mathvista", tagged("So 180 - 135 + 100 is 145."), "145°", ANGLES, True, False),
        ("mathvista", tagged("5.9"), "5", INTEGER, False, True),
        ("mathvista", tagged("5 cm"), "5", INTEGER, True, False),
        ("mathvista", tagged("1/2"), "0", INTEGER, False, False),
        ("mathvista", tagged("inf"), "5", INTEGER, False, False),
        ("mathvista", tagged("$1.24$"), "1.2", TENTHS, True, True),
        ("mathvista", tagged("1.24"), "1.2", TENTHS | {"answer_type": " Float"}, True, True),
        ("mathvista", tagged("B"), "stay ", {"choices": ["rise", "stay "]}, True, True),
        ("mathvista", tagged("1.26"), "1.2", TENTHS, False, False),
        ("mathvista", tagged("[2014, 2016]"), "[2014, 2016]", {"answer_type": "list"}, True, True),
    ],
)
def test_both_rules(dataset, response, truth, details, default, published):
    assert grade(dataset, response, truth, **details).correct is default
    assert grade(dataset, response, truth, "published", **details).correct is published


@pytest.mark.parametrize(
    ("answer", "choices", "nearest"),
    [("ab", ["ba", "a"], "a"), ("ab", ["abcd", "xb"], "xb"), ("ab", ["xb", "a"], "xb"), ("AB", ["ab", "Ax"], "Ax")],
)
def test_nearest_option_is_the_first_with_the_fewest_insertions_deletions_and_substitutions(answer, choices, nearest):
    assert grade("mathvista", tagged(answer), nearest, "published", choices=choices).correct
