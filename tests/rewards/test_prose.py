"""Answers as models write them, and the responses that kinder reading must not pay."""

import random

import pytest

from tests.rewards.helpers import REPEATED, grade, repetitive, tagged
from verl_pepo.rewards import tasks
from verl_pepo.rewards.prose import MAX_ANSWER_CHARS, Passage

ANIMALS = ["cat", "dog", "sea lion", "lion"]
TRENDS = ["go up", "decrease", "not change"]
INTEGER = {"answer_type": "integer"}
WRAPPERS = [
    *(rf"\{name}{{@}}" for name in ("boldsymbol", "bm", "mathbf", "mathsf", "texttt", "emph", "underline", "fbox")),
    *(
        r"\textcolor{red}{@}",
        r"\color{blue}{@}",
        r"{\color{red} @}",
        r"{\bf @}",
        r"\Large @",
        r"\huge{@}",
        r"\boxed {@}",
    ),
    *(r"\mathbf{\underline{@}}", r"$\displaystyle @$", r"\[ \pmb{@} \]", r"\boxed{\textbf{@}}"),
    *("**@**", "***@***", "__@__", "_@_", "`@`", "<b>@</b>", '<span style="color:red">@</span>'),
]
END_TOKENS = ["", "</s>", "<|eot_id|>", "<end_of_turn>\n", "<|endoftext|><|endoftext|>", " <eos><pad>"]
END_TOKENS += ["<end_of_utterance>", "<\uff5cend\u2581of\u2581sentence\uff5c>"]
FRAMES = ["@", "<answer>@</answer>", "The answer is @.", "Look closely.\nAnswer: @", "So it is @."]


def written(rng, answer):
    return rng.choice(FRAMES).replace("@", rng.choice(WRAPPERS)).replace("@", answer) + rng.choice(END_TOKENS)


def paid(dataset, response, truths, **details):
    return [truth for truth in truths if grade(dataset, response, truth, **details).correct]


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    ("dataset", "truth"),
    [
        *(("geometry3k", truth) for truth in ("-7.5", r"\frac{2\sqrt{3}}{5}", "x^{2}+1", "(1, 2)", "1990-1995")),
        *[("mathvista", "12"), ("mathverse", "D"), ("custom", "yes"), ("custom", "sea lion"), ("flower102", "rose")],
    ],
)
def test_truth_matches_itself_under_each_wrapper(dataset, truth, wrapper):
    assert grade(dataset, tagged(wrapper.replace("@", truth)), truth).correct


def test_number_matches_itself_and_no_other_however_it_is_written():
    rng = random.Random(0)
    for _ in range(600):
        number, dataset = rng.randint(-999, 9999), rng.choice(["geometry3k", "mathvista", "custom"])
        others = {number + 1, -number, number * 10, number // 10, int(str(abs(number))[::-1])} - {number}
        response = written(rng, str(number))
        assert paid(dataset, response, map(str, [number, *others])) == [str(number)], (dataset, response)


def test_option_matches_itself_and_no_other_however_it_is_written():
    rng = random.Random(1)
    for _ in range(400):
        choices, at = rng.sample(ANIMALS, 4), rng.randrange(4)
        response = written(rng, rng.choice(["{0}", "({0})", "{0}. {1}", "{1}"]).format("ABCD"[at], choices[at]))
        assert paid(rng.choice(["custom", "mathvista"]), response, choices, choices=choices) == [choices[at]], response


def test_end_token_costs_no_reward():
    assert tasks.geometry(tagged("5") + "<|eot_id|>", "5")["score"] == 2
    assert tasks.classification(tagged("rose</s>"), "rose")["score"] == 2


@pytest.mark.parametrize("dataset", ["mathvista", "custom"])
@pytest.mark.parametrize(
    "response",
    [
        "Once the 2 cubes are gone, 7 things are left in the scene.",
        "After removing the 2 cubes, there are 7 objects left.",
        "7 of the bars reach the line.",
        "There are seven cubes in the picture.",
        "Seven objects remain.",
        "The answer is 7. The first row has 2.",
        "The chart shows 7 bars with a value above 2.",
        "There are 7 bars larger than 2.",
        "The age gap between the two people is approximately 7 years.",
        "The temperature peaked in week 7.",
        "The perimeter is 2 cm + 2 cm + 3 cm = 7 cm.",
        "9 apples - 2 apples = 7 apples",
        "The force at x = 2 is 7 N.",
        "The value of f(2) is 7.",
        "The total is 7, not 2 or 3.",
        "The sum is 7 (2 + 2 + 3).",
        "The number of bars that are not red is 7.",
        "There are 7 toys. They are:\n- 2 cars\n- 3 trucks\n- 2 bikes",
        "There are 7 bars. None of the others reach the line.",
        "It is not 2, it is 7.",
        "The gap is 7 years. The man is 9, and the boy is 2.",
        "There are 7 such bars. They stand at 2, 3 and 9.",
        "The count is **7**. The first row has 2.",
        "It holds 7 litres. However, the label shows 2.",
        "The first row has 2.\nThe second has 5.\nSo the rows hold 7 pens in all.\nAnything else I can do for you?",
        "How many are left? There are 7.",
        "There are 9. We take 2.\n#### 7",
        "The answer is 7.\n" + "Each row adds to the count. " * 50 + "The last row has 2.",
    ],
    ids=lambda response: response[:50],
)
def test_number_is_found_in_prose(dataset, response):
    assert paid(dataset, response, ["7", "2", "9", "3"], **INTEGER) == ["7"]


@pytest.mark.parametrize("dataset", ["mathvista", "custom"])
@pytest.mark.parametrize(
    "response",
    [
        "7 or 2 objects remain.",
        "Either 2 objects remain or 7 do.",
        "There are seven or two cubes.",
        "Maybe 7, maybe 2.",
        "It could be 2. It could be 7.",
        "It is 2. It is 7. It is 49.",
        "The answer is 7. Or perhaps 2.",
        "There are between 2 and 7 cubes.",
        "There are 2 to 7 cubes.",
        "There are 2, 7 or 49 cubes.",
        "The values are 2, 7 and 49.",
        "2\n7\n49",
        "There are more than 7 cubes.",
        "At least 7 cubes remain.",
        "There are 7 or more cubes.",
        "There are not 7 cubes.",
        "I don't think that 7 cubes remain.",
        "7 is wrong.",
        "It is the square root of 49.",
        "The town has 7 million people.",
        "It is negative 7.",
        "It is 7 times 2.",
        "We know that 2x = 7.",
        "I cannot tell whether 7 cubes remain.",
        "How many of the 7 cubes are red?",
        "There are 7 cubes. How many are red?",
        "Find the area of a square whose side is 7.",
        "Are there 7 cubes?",
        "If AB = 2 and BC = 7, find AC.",
        "AB is 7, and the length of AC is ()",
        "Ann has 7 pens. How many are left? (Unit: pens)",
        "The answer is 7?",
    ],
)
def test_number_that_is_not_asserted_is_not_paid(dataset, response):
    assert paid(dataset, response, ["7", "2", "49"], **INTEGER) == []


@pytest.mark.parametrize(
    ("dataset", "details"),
    [("custom", {}), ("custom", {"choices": ["Yes", "No"]}), ("mathvista", {"choices": ["Yes", "No"]})],
)
@pytest.mark.parametrize(
    ("response", "verdicts"),
    [
        ("Yes. The bar is taller.", ["Yes"]),
        ("yes it is", ["Yes"]),
        ("**Yes** - there is no gap between them.", ["Yes"]),
        ("Yes, the cup is either full or nearly so.", ["Yes"]),
        ("Yes, no one is there.", ["Yes"]),
        ("No! The man cannot reach it.", ["No"]),
        ("No, it is false that they meet.", ["No"]),
        ("NO\n\nThe lines are parallel.", ["No"]),
        ("No, there are 3 cubes and 4 balls.", ["No"]),
        ("Based on the image, no, the lines are parallel.", ["No"]),
        ("The bar is shorter, so the answer is no, as the chart shows.", ["No"]),
        ("Is the bar taller? No, it is shorter.", ["No"]),
        ("Yes and no.", []),
        ("Yes/No", []),
        ("It may or may not be taller.", []),
        ("Yes, but no.", []),
        ("Yes, it is there, or it isn't.", []),
        ("Is the bar taller", []),
        ("Yes. No.", []),
        ("yes no", []),
        ("Yes, it is. No, it is not.", []),
        ("Yes, or maybe not.", []),
        ("Maybe yes, maybe no.", []),
        ("No, I can't tell from the picture.", []),
        ("The answer is not yes.", []),
        ("Is the bar taller, yes or no?", []),
        ("Is the bar taller?", []),
    ],
)
def test_yes_or_no(dataset, details, response, verdicts):
    assert paid(dataset, response, ["Yes", "No"], **details) == verdicts


@pytest.mark.parametrize("response", ["There are no cubes left.", "None of the bars is that tall."])
def test_none_is_zero(response):
    assert paid("mathvista", response, "01") == ["0"]


@pytest.mark.parametrize("response", ["No idea.", "No one can say.", "Nobody knows.", "Yesterday it was."])
def test_word_that_only_begins_like_a_verdict_is_none(response):
    assert paid("custom", response, ["yes", "no"]) == []


@pytest.mark.parametrize(
    ("response", "verdicts"),
    [
        ("The red bar is not the tallest.", ["no"]),
        ("The red bar is the tallest, as none is above.", ["yes"]),
        ("To see that, we compare them. The red bar isn't the tallest.", ["no"]),
        ("Nope.", ["no"]),
        ("Yes, it is the tallest. Actually, by a lot.", ["yes"]),
        ("The blue bar is the tallest.", []),
        ("The red bar is shorter than the tallest.", []),
        ("The chart is blurred.", []),
    ],
)
def test_mathvista_takes_a_statement_for_yes_or_no_only_if_it_restates_the_question(response, verdicts):
    details = {"choices": ["no", "yes"], "question": "Is the red bar the tallest?"}
    assert paid("mathvista", response, ["no", "yes"], **details) == verdicts


@pytest.mark.parametrize("dataset", ["custom", "mathvista"])
@pytest.mark.parametrize(
    ("response", "choices", "option"),
    [
        ("The picture shows a dog on a sofa.", ANIMALS, "dog"),
        ("Dogs are the most frequent.", ANIMALS, "dog"),
        ("A dog is lying there.", ANIMALS, "dog"),
        ("It is a sea lion on a rock.", ANIMALS, "sea lion"),
        ("The animal with no mane is the dog.", ANIMALS, "dog"),
        ("It's B.", ANIMALS, "dog"),
        ("It is (B). " + "That is plain to see. " * 4 + "Option A purrs and option D roars.", ANIMALS, "dog"),
        ("It is a dog, not a cat.", ANIMALS, "dog"),
        ("It isn't a cat but a dog.", ANIMALS, "dog"),
        ("I see a dog rather than a lion.", ANIMALS, "dog"),
        ("The dog is the largest. The cat hides behind it.", ANIMALS, "dog"),
        ("The cat weighs 4 kg. The dog weighs 9 kg. So the dog wins.", ANIMALS, "dog"),
        ("The answer is B, not A.", ANIMALS, "dog"),
        ("It is not A, it is B.", ANIMALS, "dog"),
        ("(A) is wrong. The answer is (B).", ANIMALS, "dog"),
        ("Which is it?\n(A) cat\n(B) dog\n(C) sea lion\n(D) lion\nAnswer: B", ANIMALS, "dog"),
        ("If the hawks go up, the number of mice decreases.", TRENDS, "decrease"),
        ("The number will not change at all.", TRENDS, "not change"),
        ("Angle 1 measures 40 degrees in this figure.", ["1°", "40°", "140°"], "40°"),
        (
            "The length cannot be determined from the figure.",
            ["3", "4", "Cannot be determined"],
            "Cannot be determined",
        ),
        ("(A) C", ["C", "A", "B"], "C"),
        ("The answer is (C) B.", ["C", "A", "B"], "B"),
        ("B. A and C", ["B", "A and C", "C"], "A and C"),
    ],
)
def test_option_is_found_in_prose(dataset, response, choices, option):
    truths = choices if dataset == "mathvista" else "ABCD"[: len(choices)]
    assert paid(dataset, response, truths, choices=choices) == [truths[choices.index(option)]]


@pytest.mark.parametrize("dataset", ["custom", "mathvista"])
@pytest.mark.parametrize(
    ("response", "choices"),
    [
        *(
            (response, ANIMALS)
            for response in (
                "There is no dog in the picture.",
                "It can't be a lion.",
                "I doubt that it is a lion.",
                "The dog is not the largest.",
                "It is neither a cat nor a dog.",
                "It is anything but a dog.",
                "It is a dog or a wolf.",
                "Perhaps a cat, perhaps a dog.",
                "It might be a cat. It might also be a dog.",
                "It is a cat. It is a dog. It is a sea lion. It is a lion.",
                "The answer is dog. Or maybe cat.",
                "cat, dog, sea lion, lion",
                "- cat\n- dog\n- sea lion\n- lion",
                "(A) cat (B) dog (C) sea lion (D) lion",
                "A. cat B. dog C. sea lion D. lion",
                "Which animal is it?\n(A) cat\n(B) dog\n(C) sea lion\n(D) lion",
                "Is the animal a dog?",
                "The dog sleeps. Which animal is awake?",
                "I am not sure whether it is a dog.",
                "(B) is incorrect.",
                "Option B is not correct.",
                "The answer is not (B).",
                "It is not option B, dog.",
                "The answer is (A). Or maybe (B).",
            )
        ),
        ("The number of mice won't decrease.", TRENDS),
        ("The mice are unlikely to go up.", TRENDS),
        ("The angle is not 40°.", ["30°", "40°"]),
        ("The angle is 30° or 40°.", ["30°", "40°"]),
        ("30°, 40°", ["30°", "40°"]),
    ],
)
def test_option_that_is_denied_listed_or_asked_about_is_not_paid(dataset, response, choices):
    assert paid(dataset, response, choices, choices=choices) == []


@pytest.mark.parametrize("piece", REPEATED)
def test_long_repetitive_response_is_not_paid(piece):
    for response in repetitive(piece):
        for dataset in ("mathvista", "custom"):
            assert not grade(dataset, response, "lion", choices=ANIMALS).correct
        assert not grade("mathvista", response, "77").correct


@pytest.mark.parametrize("piece", REPEATED)
def test_only_the_ends_of_a_long_response_are_read_as_prose(piece):
    passage = Passage(f"The answer is {piece * 20_000}x")
    assert 0 < max(map(len, passage.statements + passage.opening)) <= MAX_ANSWER_CHARS


@pytest.mark.parametrize("dataset", ["custom", "mathvista"])
@pytest.mark.parametrize(
    ("response", "truths"),
    [
        ("Seven lines stay under 9.", ["7"]),
        ("Seven of the 9 cups are full.", ["7"]),
        ("Only one of the 9 cups is full.", ["1"]),
        ("The price fell by 7 dollars.", ["7"]),
        ("In 1999, 7 ships sailed.", ["7"]),
        ("The curve meets the y-axis 7 times.", ["7"]),
        ("The slope is negative 7.", ["-7"]),
        ("The ratio is 14/2, or 7.", ["7"]),
        ("The box weighs 7 kg, which is 2 kg less than the bag.", ["7"]),
        ("So the count of values under 2 or over 9 is 7.", ["7"]),
        ("所以AB的长为7。", ["7"]),
        ("~~9~~ 7", ["7"]),
        ("The row goes on with 7.\n\n1\n2\n9\n\nSo it is 7.", ["7"]),
        ("Two parts add up to 9.", []),
        ("Divide each side by 7.", []),
        ("The answer is 7. Wait, 9.", []),
        ("Answer: 9\nAnswer: 7", []),
        ("It is 7 if the cat counts, and 9 otherwise.", []),
        ("7, probably 9", []),
        ("anything but 7", []),
        (r"\cancel{7}", []),
        ("AB不是7。", []),
    ],
)
def test_only_the_number_that_a_response_stands_by_is_paid(dataset, response, truths):
    assert paid(dataset, response, ["7", "-7", "1", "2", "9"], **INTEGER) == truths


@pytest.mark.parametrize("response", ["It is tan. It is red.", "Answer: tan\nAnswer: red", "blue\ntan\nred"])
def test_words_that_are_tried_in_turn_are_not_paid(response):
    assert paid("custom", response, ["red", "tan"]) == []


@pytest.mark.parametrize("dataset", ["custom", "mathvista"])
@pytest.mark.parametrize(
    ("response", "truths"),
    [
        ("The answer is (B), because (A) and (C) are too small.", ["owl"]),
        ("The answer is (B) owl and not (C) elk.", ["owl"]),
        ("I would go with B.", ["owl"]),
        ("Answer: owl\nAnswer: (B)", ["owl"]),
        ("选项B正确。", ["owl"]),
        ("The answer is (B), though it might also be (C).", []),
        ("The answer is B. Or C.", []),
        ("(B) as well as (C)", []),
        ("(B) owl or elk", []),
        ("B. elk", []),
        ("Answer: A\nAnswer: B", []),
        ("We can exclude (B).", []),
        ("Option B does not match.", []),
        ("We rule out the owl.", []),
        ("The owl can be eliminated.", []),
        ("It's an owl. No wait, it's an elk.", []),
        ("Which bird is the owl", []),
    ],
)
def test_only_the_option_that_a_response_stands_by_is_paid(dataset, response, truths):
    assert paid(dataset, response, ["ant", "owl", "elk"], choices=["ant", "owl", "elk"]) == truths


def test_option_that_is_denied_in_its_middle_is_not_the_nearest():
    choices = ["Prices will rise", "Nothing changes at all"]
    assert paid("mathvista", "Prices will not rise.", choices, choices=choices) == []
