"""True answers as datasets store them."""

import numpy as np
import pytest

from tests.rewards.helpers import grade, tagged
from verl_pepo.rewards import tasks

FRUIT, LENGTHS = ["pear", "plum", "fig"], ["2 cm", "5 cm", "9 cm"]


@pytest.mark.parametrize("dataset", ["custom", "mathvista"])
@pytest.mark.parametrize(
    ("truth", "choices"),
    [
        *((truth, FRUIT) for truth in (2, "2", 2.0, [2], ["C"], "['fig']", "(C) fig", "C: fig", "Answer: C", "Fig.")),
        *((truth, LENGTHS) for truth in (9, "9.0 cm", "C) 9 cm", "Add 4 and 5.\n#### C")),
        (0, ["1", "2", "0"]),
        ("2", ["7", "8", "2.0"]),
        ("(C) A", ["C", "B", "A"]),
        ("fig", ["A. pear", "B. plum", "C. fig"]),
    ],
)
def test_truth_names_the_third_option(dataset, truth, choices):
    assert [letter for letter in "ABC" if grade(dataset, letter, truth, choices=choices).correct] == ["C"]


@pytest.mark.parametrize(
    ("truth", "right", "wrong"),
    [
        (["navy"], ["Navy"], ["blue"]),
        ('["navy", "dark blue"]', ["navy", "dark blue"], ["blue", "navy or red"]),
        ("['3', 'three']", ["3", "3.0"], ["4"]),
        (["2", "2", "3"], ["2"], ["3", "4"]),
        (np.array(["navy"]), ["navy"], ["blue"]),
        ([12], ["12.0"], ["1"]),
        ("[1.50]", ["1.5"], ["150"]),
        ([0, 5], ["[0,5]"], ["0", "5", "[5, 0]"]),
        ("[2, 2]", ["[2,2]"], ["2"]),
        ('["1990", "1995"]', ["[1990, 1995]"], ["1990"]),
        (["A", "C"], ["C and A", "AC"], ["A", "A, B, C"]),
        ("3 rows of 400 make <<3*400=1200>>1200.\n####  1,200\n", ["1200"], ["3", "400"]),
        ("Half of 9 #### 4.5", ["9/2"], ["9"]),
        ("Take 2 from 10. The answer is 8.", ["8"], ["2", "10"]),
        ("Final answer: 8", ["8"], ["9"]),
        ("<think>2 times 4</think>\n8", ["8"], ["4"]),
        ("8<|im_end|>", ["8"], ["9"]),
        ("(D) 45°", ["D", "D. 45", "45"], ["A", "A. 45°", "46"]),
        ("C. plum", ["C", "(C) plum", "plum"], ["B", "pear"]),
        ("E. coli", ["e. coli"], ["E. faecalis", "The answer is E. faecalis."]),
        ("A - B", ["a-b"], ["A", "B"]),
        (True, ["true", "Yes, it is."], ["No, it is not."]),
    ],
    ids=str,
)
def test_truth_without_choices(truth, right, wrong):
    assert [answer for answer in right + wrong if grade("custom", tagged(answer), truth).correct] == right


VOTES = ["couch"] * 5 + ["sofa", "a sofa", "Sofa"] + ["bed"] * 2


@pytest.mark.parametrize(
    ("truth", "details"),
    [
        (VOTES, {}),
        (str(VOTES), {}),
        ([{"answer": vote, "answer_id": number} for number, vote in enumerate(VOTES)], {}),
        (VOTES[0], {"also_correct": VOTES[1:]}),
    ],
)
def test_answer_needs_three_votes(truth, details):
    names = ["couch", "sofa", "bed", "chair"]
    assert [name for name in names if grade("custom", name, truth, **details).correct] == names[:2]
    assert [tasks.geometry(tagged(name), truth, extra_info={"details": details})["acc"] for name in names] == [
        1,
        1,
        0,
        0,
    ]


def test_votes_for_options_are_not_all_needed():
    votes = ["A"] * 6 + ["B"] * 3 + ["C"]
    assert [x for x in ("A", "B", "C", "A, B") if grade("custom", x, votes, choices=FRUIT).correct] == ["A", "B"]


def test_votes_never_pay_both_yes_and_no_even_without_their_counts():
    assert [x for x in ("no", "yes") if grade("custom", x, ["yes"] * 4 + ["no"] * 6).correct] == ["no"]
    assert [x for x in ("no", "yes") if grade("custom", x, "no", also_correct=["yes"]).correct] == ["no"]
    assert grade("custom", "sofa", "couch", also_correct=["sofa"]).correct


def test_list_may_hold_other_words_for_one_option():
    assert [x for x in "ABC" if grade("custom", x, ["plum", "Plum", "prune"], choices=FRUIT).correct] == ["B"]


def test_listed_options_are_all_needed():
    responses = ["A, C", "fig and pear", "pear", "pear or fig", "pear, plum, fig"]
    assert [x for x in responses if grade("custom", x, ["pear", "fig"], choices=FRUIT).correct] == responses[:2]


def test_rewards_read_a_truth_as_evaluation_does():
    assert tasks.classification(tagged("Pot marigold"), '["calendula", "pot marigold"]')["acc"] == 1
    assert tasks.puzzle(tagged("B"), "1", extra_info={"details": {"choices": FRUIT}})["acc"] == 1


def test_published_rules_take_the_truth_and_the_response_as_they_stand():
    assert not grade("puzzlevqa", tagged("B"), 1, "published", choices=FRUIT).correct
    assert not grade("flower102", tagged("rose"), ["rose"], "published").correct
    assert not grade("flower102", tagged("rose</s>"), "rose", "published").correct
    assert not grade("papo_geometry3k", r"\boxed{\log_2 8}", "3", "published").correct


def test_several_indices_name_several_options():
    assert [x for x in ("A, C", "A", "B, C") if grade("custom", x, [2, 0], choices=FRUIT).correct] == ["A, C"]


def test_option_that_reads_like_a_solution_stays_whole():
    assert grade("custom", "B", "The answer is missing", choices=["4", "The answer is missing"]).correct
