"""The truth that `prepare custom` stores, and the doubts that it raises in place of a guess."""

import json

import pytest

from tests.data_preprocess.files import GROUNDING, png, write
from tests.rewards.test_boxes import SHAPES
from verl_pepo.rewards import tasks

PLAIN = {"image": "red.png", "question": "Why?"}
PETS = ["cat", "dog", "eel"]
GROUND = ("--instruction", "grounding")


@pytest.fixture
def convert(prepare, with_image):
    def stored(rows, *options):
        return prepare("custom", write(with_image / "rows.jsonl", [PLAIN | row for row in rows]), *options)["train"]

    return stored


@pytest.fixture
def refuse(prepare, with_image):
    def message(rows, *options):
        return prepare.error("custom", write(with_image / "rows.jsonl", [PLAIN | row for row in rows]), *options)

    return message


def truths(rows):
    return [row.answer for row in rows]


@pytest.mark.parametrize(
    "options",
    [
        {"options": "['cat' 'dog'\n 'eel']"},
        {"options": ["A. cat", "B. dog", "C. eel"]},
        {"option": "A. cat;B. dog;C. eel"},
        {"choices": "cat|dog|eel"},
        {"choices": {"text": PETS, "label": ["A", "B", "C"]}},
        {"choices": [{"label": letter, "text": pet} for letter, pet in zip("ABC", PETS, strict=True)]},
        {"Option A": "cat", "Option B": "dog", "Option C": "eel", "Option D": None},
        {"choice1": "cat", "choice2": "dog", "choice3": "eel"},
        {"choices": PETS, "question": "Why?\n(A) cat\n(B) dog\n(C) eel"},
    ],
)
def test_options_reach_the_prompt_once_and_the_truth_is_a_letter(convert, options):
    spellings = ["B", "(b)", "B. dog", "Dog", "dog.", r"\boxed{B}", "The answer is B.", ["dog"], "<answer>B</answer>"]
    for row in convert([options | {"answer": answer} for answer in spellings], "--instruction", "none"):
        assert (row.prompt, row.answer) == ("<image>Why?\n(A) cat\n(B) dog\n(C) eel", "B")
        assert row.details == {"choices": PETS}


@pytest.mark.parametrize("answer", ["D", "fox", "B. cat", 9])
def test_an_answer_that_is_no_option_is_a_bad_row(convert, refuse, answer):
    rows = [{"choices": PETS, "answer": answer}]
    assert "is not the letter, text or position" in refuse(rows)
    assert truths(convert(rows, "--column", "options=")) == [str(answer)]


@pytest.mark.parametrize(
    ("rows", "letters"),
    [
        ([(PETS, 1), (PETS, 0)], "BA"),
        ([(PETS, "1"), (PETS, "3.0")], "AC"),
        ([([1, 2, 3], 1), (PETS, 0)], "BA"),
        ([([1, 2, 3], 1), ([7, 8], 8.0)], "AB"),
        ([([1, 2, 3], 1), (PETS, "eel"), (PETS, 0)], "ACA"),
    ],
)
def test_all_rows_together_tell_what_a_number_means(convert, rows, letters):
    assert truths(convert([{"choices": options, "answer": answer} for options, answer in rows])) == list(letters)


def test_positions_that_may_count_from_0_or_1_need_the_flag(convert, refuse):
    rows = [{"choices": PETS, "answer": answer} for answer in ("A", 1, 2)]
    assert "--first-option 0 or --first-option 1" in refuse(rows, "--skip-bad-rows")
    assert truths(convert(rows, "--first-option", "0")) == list("ABC")
    assert truths(convert(rows, "--first-option", "1")) == list("AAB")


@pytest.mark.parametrize(
    ("row", "truth"),
    [
        ({"answer": '["tabby"]'}, "tabby"),
        ({"answer": "[7]"}, "7"),
        ({"answer": ["no", "no"]}, "no"),
        ({"answer": [2014, 2.50]}, "[2014, 2.5]"),
        ({"answer": "[2,2]"}, "[2,2]"),
        ({"answer": [[1, 0], [0, 1]]}, "[[1, 0], [0, 1]]"),
        ({"answer": '[{"a": 1}]'}, '[{"a": 1}]'),
        ({"answer": ["C", "A"]}, "A, C"),
        ({"answer": "['eel', 'cat']", "choices": PETS}, "A, C"),
        ({"answer": "[0, 2]", "choices": ["[1, 2]", "[0, 2]", "[2, 0]"]}, "B"),
        ({"answer": [0, 2], "choices": [[1, 2], [0, 2], [2, 0]]}, "B"),
        ({"answer": "It swims.\n#### C", "choices": PETS}, "C"),
        ({"answer": "CA", "choices": PETS}, "A, C"),
        ({"answer": " ", "solution": "4"}, "4"),
        ({"completion": "4", "label": True}, "4"),
        ({"chosen": [{"role": "assistant", "content": "4"}], "rejected": "5"}, "4"),
    ],
)
def test_one_truth(convert, row, truth):
    (stored,) = convert([row])
    assert stored.answer == truth and "also_correct" not in stored.details


def test_a_gap_among_the_answers_is_not_filled_from_another_column(refuse):
    assert "line 2: the answer is empty" in refuse([{"answer": answer, "solution": "Add."} for answer in ("4", "")])


def test_a_response_that_is_marked_as_bad_is_no_truth(convert, prepare):
    assert truths(convert([{"completion": "5", "label": False}, {"completion": "4", "label": True}])) == ["4"]
    assert "1 dropped: its response is marked as bad" in prepare.stdout


@pytest.mark.parametrize(
    "listed",
    [["couch", "sofa"], "['couch' 'sofa']", [{"answer": name} for name in ("couch", "sofa")]],
)
def test_several_texts_are_alternatives_unless_the_flag_says_all(convert, prepare, listed):
    (row,) = convert([{"answers": listed}])
    assert row.answer == "couch" and "--answer-list all" in prepare.stdout
    extra = {"details": json.dumps(row.details)}
    rewards = [
        tasks.geometry(f"<answer>{name}</answer>", row.answer, extra_info=extra) for name in ("couch", "sofa", "bed")
    ]
    assert [reward["acc"] for reward in rewards] == [1, 1, 0]
    (row,) = convert([{"answers": listed}], "--answer-list", "all")
    assert row.answer == "couch, sofa" and not row.details


@pytest.mark.parametrize(
    "box",
    [
        *(shape % (2, 3, 20, 25) for shape in SHAPES if "[0, 0, 1, 1]" not in shape),
        "<think>Not 1, 1, 2, 2.</think><answer>[2 3 20 25]</answer>",
        "{'bbox': (2, 3, 20, 25)}",
        {"xmax": 20, "xmin": 2, "ymax": 25, "ymin": 3},
        [[2, 3], [20, 25]],
        ["(2,3),(20,25)"],
    ],
)
def test_a_true_box_in_any_spelling_of_a_response(convert, box):
    assert truths(convert([{"answer": box}], *GROUND)) == ["[[2, 3, 20, 25]]"]


@pytest.mark.parametrize(
    "boxes",
    ["<|box_start|>(2,3),(20,25)<|box_end|><|box_start|>(1,1),(5,5)<|box_end|>", "2, 3, 20, 25; 1, 1, 5, 5"],
)
def test_no_true_box_of_several_is_lost(convert, boxes):
    assert truths(convert([{"answer": boxes}], *GROUND)) == ["[[2, 3, 20, 25], [1, 1, 5, 5]]"]


@pytest.mark.parametrize(
    ("units", "boxes"),
    [("fractions", [[0, 0, 1, 1], "(0.25,0.5),(0.5,1.0)"]), ("thousandths", [[0, 0, 1000, 1000], "250 500 500 1000"])],
)
def test_boxes_that_may_not_be_pixels_need_the_flag(convert, refuse, units, boxes):
    rows = [{"answer": box} for box in boxes]
    assert f"--box-units {units}" in refuse([{"answer": [2, 3, 20, 25]}, *rows], *GROUND, "--skip-bad-rows")
    assert truths(convert(rows, *GROUND, "--box-units", units)) == ["[[0, 0, 40, 30]]", "[[10, 15, 20, 30]]"]


def test_boxes_in_pixels_may_cross_the_edge(convert, refuse, prepare):
    assert truths(convert([{"answer": [2, 3, 40.7, 31]}], *GROUND)) == ["[[2, 3, 40.7, 31]]"]
    assert "read as pixels" in prepare.stdout
    assert truths(convert([{"answer": [2, 3, 90, 90]}], *GROUND, "--box-units=pixels")) == ["[[2, 3, 90, 90]]"]
    assert "is not in fractions" in refuse([{"answer": [2, 3, 20, 25]}], *GROUND, "--box-units=fractions")


def test_a_box_without_its_instruction_is_pointed_out(convert, refuse, prepare):
    assert "--instruction grounding" in refuse([{"question": "Locate it.", "answer": [2, 3, 20, 25]}])
    convert([{"question": "Locate it.", "answer": "(2,3),(20,25)"}])
    assert "--instruction grounding" in prepare.stdout
    assert truths(convert([{"question": "Find and sort the roots.", "answer": [1, 2, 3, 4]}])) == ["[1, 2, 3, 4]"]


@pytest.mark.parametrize(
    "objects",
    [
        {"ref": ["ewes"], "bbox": [[10, 15, 20, 30], [0, 0, 4, 3]]},
        {"ref": ["ewes"], "bbox": [[0.25, 0.5, 0.5, 1], [0, 0, 0.1, 0.1]], "bbox_type": "norm1"},
        json.dumps([{"caption": "ewes", "bbox": [[250, 500, 500, 1000], [0, 0, 100, 100]], "bbox_type": "norm_1000"}]),
        [{"caption": "ewes", "bbox": [[10, 15, 20, 30], [0, 0, 4, 3]], "bbox_type": "real", "image": 0}],
    ],
)
def test_both_forms_of_objects_fill_the_tags(convert, objects):
    response = "<bbox>" * (2 if isinstance(objects, dict) else 1)
    rows = [{"question": "Find <ref-object>.", "objects": objects} | more for more in ({"response": response}, {})]
    for row in convert(rows):
        assert (row.prompt, row.answer) == (f"<image>Find ewes. {GROUNDING}", "[[10, 15, 20, 30], [0, 0, 4, 3]]")


def test_objects_may_put_the_box_into_the_question(convert, refuse):
    row = {
        "question": "What is <bbox>?",
        "response": "<ref-object>",
        "objects": {"ref": ["ewe"], "bbox": [[2, 3, 9, 8]]},
    }
    (stored,) = convert([row], "--instruction", "none")
    assert (stored.prompt, stored.answer) == ("<image>What is [2, 3, 9, 8]?", "ewe")
    assert "more <bbox> tags" in refuse([row | {"question": "<bbox> or <bbox>?"}])
    assert "no column 'objects'" in refuse([row | {"objects": None}])


@pytest.mark.parametrize(
    ("column", "damaged"),
    [
        ("question", "Find \theta."),
        ("question", "Is $a \neq b$?"),
        ("question", "Let $x \to 0$."),
        ("question", r"\left(1" + "\right)"),
        ("question", "Find \tan A."),
        ("question", "Is $$3\tbinom{4}{2}$$ odd?"),
        ("answer", "\frac{1}{2}"),
        ("answer", "\text{yes}"),
        ("choices", ["\beta", "4"]),
    ],
)
def test_latex_that_lost_a_backslash_is_named_and_restored_on_request(convert, refuse, column, damaged):
    rows = [{"answer": "4", column: damaged}]
    assert "--backslashes restore" in refuse(rows)
    (row,) = convert(rows, "--backslashes", "restore")
    meant = json.dumps(damaged if isinstance(damaged, str) else damaged[0])[1:-1].replace("\\\\", "\\")
    assert meant in row.prompt + row.answer


def test_real_tabs_and_line_breaks_stay(convert):
    texts = [
        "a\tb\tan\to",
        "Let\nu = 3 and\ne = 2.",
        "It costs $5\ni think $6.",
        "$a$\ne.g. $b$",
        "Solve the\nequation.",
    ]
    rows = convert([{"question": text, "answer": "4"} for text in texts], "--instruction", "none")
    assert [row.prompt for row in rows] == [f"<image>{text}" for text in texts]
    assert "\theta" in convert([{"question": "a\theta", "answer": "4"}], "--backslashes", "keep")[0].prompt


def test_latex_that_is_no_json_at_all_is_explained(prepare, source):
    file = write(source / "rows.jsonl", r'{"question": "\sqrt{4}?", "answer": "2"}')
    assert "Double each backslash" in prepare.error("custom", file)


def test_a_worked_solution_is_stored_as_its_result(convert, prepare):
    solutions = ["<think>2 and 6</think>\n8", "2 and 6 make 8.\n#### 8", "Add 2 and 6. The answer is 8."]
    assert truths(convert([{"answer": answer} for answer in solutions])) == ["8"] * 3
    convert([{"answer": "The sum grows. " * 8}])
    assert "a long text" in prepare.stdout


@pytest.mark.parametrize(("other", "truth"), [("dog", "C"), ("B", "A")])
def test_other_rows_tell_a_letter_from_an_options_text(convert, other, truth):
    rows = [{"choices": ["C", "B", "A"], "answerKey": "A"}, {"choices": PETS, "answerKey": other}]
    assert truths(convert(rows)) == [truth, "B"]


@pytest.mark.parametrize(("answer", "meant"), [("\nu", r"\nu"), ("x \ne 3", r"x \ne 3")])
def test_a_short_command_that_became_a_line_break_is_noticed(convert, refuse, answer, meant):
    assert "--backslashes restore" in refuse([{"answer": answer}])
    assert truths(convert([{"answer": answer}], "--backslashes", "restore")) == [meant]


def test_the_report_spells_out_control_codes(convert, prepare):
    convert([{"answer": "a\x9bb", "note\x1b[2j": 1}])
    assert r"a\x9bb" in prepare.stdout
    assert r"note\x1b[2j" in prepare.stdout


@pytest.mark.parametrize(
    ("row", "paid", "unpaid"),
    [
        ({"answer": ["left"] * 9 + ["right"]}, ["left"], ["right"]),
        (
            {"answers": [{"answer": vote} for vote in ["tan"] * 5 + ["Beige", "beige"] * 2 + ["red"]]},
            ["tan", "beige"],
            ["red"],
        ),
        ({"answers": [4] * 8 + [5] * 2}, ["4"], ["5"]),
        ({"answers": "[4, 4, 4]"}, ["4"], ["12"]),
        ({"answers": "['6' '6' '7' '6' '7' '7' '8']"}, ["6", "7"], ["8"]),
        ({"answer": ["B", "B", "C"], "choices": PETS}, ["B"], ["C"]),
    ],
)
def test_only_answers_that_enough_annotators_gave_are_paid(convert, row, paid, unpaid):
    (stored,) = convert([row])
    extra = {"details": json.dumps(stored.details)}
    for answer in (*paid, *unpaid):
        assert tasks.geometry(f"<answer>{answer}</answer>", stored.answer, extra_info=extra)["acc"] == (answer in paid)


@pytest.mark.parametrize(
    "names",
    [
        ["a0", "a1", "a2"],
        ["A1", "A2", "A3"],
        ["opa", "opb", "opc"],
        ["ans0", "ans1", "ans2"],
        ["answer_a", "answer_b", "answer_c"],
    ],
)
def test_options_in_a_series_of_columns(convert, names):
    rows = convert([dict(zip(names, PETS, strict=True)) | {"answer": answer} for answer in (2, 0)])
    assert truths(rows) == ["C", "A"] and "(A) cat\n(B) dog\n(C) eel" in rows[0].prompt


def test_annotators_columns_are_no_options(convert):
    (row,) = convert([{"answer": "cat", "answer_1": "cat", "answer_2": "kitten"}])
    assert row.answer == "cat" and "kitten" not in row.prompt


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ({"bbox": [25, 10, 5, 15]}, ["--box-format=xywh"]),
        ({"answer": "625 333.33333 125 500"}, ["--box-format=xywh", "--box-units=thousandths"]),
        ({"bbox": [27.5, 17.5, 5, 15]}, ["--box-format=cxcywh"]),
        ({"box": {"left": 25, "top": 10, "width": 5, "height": 15}}, []),
        ({"boxes": "[{'x': 25, 'y': 10, 'w': 5, 'h': 15}]"}, []),
        ({"Left": "25", "Top": "10", "Width": "5", "Height": "15"}, []),
        ({"x_min": 25, "y_min": 10, "x_max": 30, "y_max": 25, "width": 40, "height": 30}, []),
    ],
)
def test_a_box_with_a_size_is_stored_as_corners(convert, row, options):
    assert json.loads(convert([row], *GROUND, *options)[0].answer) == [[25, 10, 30, 25]]


@pytest.mark.parametrize("options", [[], ["--skip-bad-rows"], ["--box-units=pixels"]])
@pytest.mark.parametrize("last", [{"answer": [30, 2, 6, 9]}, {"bbox": [1, 2, 9, 8]}])
def test_boxes_that_may_have_a_size_need_the_flag(refuse, options, last):
    message = refuse([{column: [2, 3, 12, 14] for column in last}, last], *GROUND, *options)
    assert "--box-format xywh" in message and "--skip-bad-rows" not in message


def test_one_box_that_fits_only_as_corners_settles_the_others(convert):
    assert truths(convert([{"bbox": [1, 2, 9, 8]}, {"bbox": [20, 2, 39, 8]}], *GROUND))[0] == "[[1, 2, 9, 8]]"


def test_with_corners_stated_a_reversed_box_is_a_bad_row(convert):
    rows = [{"bbox": [30, 2, 6, 9]}, {"bbox": [1, 2, 9, 8]}]
    assert truths(convert(rows, *GROUND, "--box-format=xyxy", "--skip-bad-rows")) == ["[[1, 2, 9, 8]]"]


def test_thousandths_that_fit_a_large_image_need_the_flag(convert, refuse, with_image):
    write(with_image / "wide.png", png(size=(2000, 1100)))
    rows = [{"image": "wide.png", "answer": [100, 200, 900, 800]}]
    assert "--box-units thousandths" in refuse(rows, *GROUND, "--skip-bad-rows")
    assert truths(convert(rows, *GROUND, "--box-units=thousandths")) == ["[[200, 220, 1800, 880]]"]
    beyond = {"image": "wide.png", "answer": [100, 200, 1900, 800]}
    assert truths(convert([*rows, beyond], *GROUND))[0] == "[[100, 200, 900, 800]]"


@pytest.mark.parametrize(
    ("row", "options", "flag"),
    [
        ({"answer": "2 \times 3"}, [], "--backslashes"),
        ({"answer": [1, 1, 5000, 9]}, GROUND, "--box-units"),
        ({"question": r"Use \boxed{}.", "answer": "1"}, ["--instruction=puzzle"], "--instruction"),
    ],
)
def test_skipping_is_not_advised_where_a_flag_settles_the_doubt(refuse, row, options, flag):
    message = refuse([{"answer": "(1,1),(5,5)"}, row], *options)
    assert flag in message and "--skip-bad-rows" not in message
