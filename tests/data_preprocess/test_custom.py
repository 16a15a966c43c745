"""What `prepare custom` makes of a row."""

import base64
import json
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.data_preprocess.files import BLUE, BOXED, GEOMETRY, GROUNDING, PUZZLE, RED, hub_image, png, write
from verl_pepo.rewards import tasks

PLAIN = {"image": "red.png", "question": "Why?", "answer": "3"}
ASKED = f"<image>Why? {GEOMETRY}"
USER, ASSISTANT = {"role": "user", "content": "<image>Why?"}, {"role": "assistant", "content": "<answer>3</answer>"}
PARTS = [{"type": "image", "image": "red.png"}, {"type": "text", "text": "Why?"}]


@pytest.fixture
def convert(prepare, with_image):
    return lambda rows, *options: prepare("custom", write(with_image / "rows.jsonl", rows), *options)["train"]


@pytest.fixture
def refuse(prepare, with_image):
    """The message for a bad second line."""

    def message(row, *options):
        first = PLAIN | {"answer": "[1, 1, 5, 5]"}
        text = prepare.error("custom", write(with_image / "rows.jsonl", [first, row]), *options)
        assert "rows.jsonl, line 2: " in text
        return text

    return message


FORMATS = {
    "plain": PLAIN,
    "ms-swift": {"images": ["red.png"], "messages": [USER | {"content": ASKED}], "solution": "<answer> 3 </answer>"},
    "ms-swift with a response": {"images": "red.png", "messages": [USER, ASSISTANT]},
    "EasyR1": {"images": [hub_image()], "problem": "<image>Why?", "answer": "3"},
    "veRL": {"images": [hub_image()], "prompt": [USER], "reward_model": {"style": "rule", "ground_truth": "3"}},
    "ShareGPT": {
        "image": "red.png",
        "conversations": [{"from": "human", "value": "Why?"}, {"from": "gpt", "value": "3"}],
    },
    "parts": {"messages": [USER | {"content": PARTS}], "answer": 3},
    "bytes": PLAIN | {"image": png()},
    "data address": PLAIN | {"image": "data:image/png;base64," + base64.b64encode(png()).decode()},
    "veRL in cells of text": {"images": "['red.png']", "prompt": str([USER]), "reward_model": '{"ground_truth": 3}'},
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_row_format_gives_the_same_row(prepare, with_image, name):
    (row,) = prepare("custom", write(with_image / "rows.parquet", [FORMATS[name]]))["train"]
    assert (row.data_source, row.id, row.prompt, row.colours, row.answer) == ("custom", "0", ASKED, [RED], "3")


def test_a_system_turn_is_kept(convert):
    (row,) = convert([{"image": "red.png", "messages": [{"role": "system", "content": "Be brief."}, USER, ASSISTANT]}])
    assert (row.system, row.prompt) == ("Be brief.", ASKED)


def test_prepared_rows_pass_through_again_unchanged(prepare, with_image):
    first = prepare(
        "custom",
        write(with_image / "rows.json", [PLAIN | {"id": "q", "answer": [1, 2, 9, 8]}]),
        "--instruction",
        "grounding",
    )
    assert prepare("custom", prepare.out) == first


def test_rows_of_a_later_format_are_refused(prepare, source):
    table = pa.Table.from_pylist([PLAIN], metadata={"verl_pepo_format_version": "3"})
    pq.write_table(table, source / "rows.parquet")
    assert "format version 3" in prepare.error("custom", source / "rows.parquet")


def test_answers_stay_as_typed(prepare, source):
    answers = ["007", "1.50", "1e3", "1/2", "NA", "None", "null", "TRUE", "2024-02-01", "12345678901234567890", "['a"]
    rows = prepare("custom", write(source / "rows.csv", "question,answer\n" + "".join(f"Why?,{a}\n" for a in answers)))
    assert [row.answer for row in rows["train"]] == answers


def test_json_numbers_stay_as_typed(convert):
    answers = ["1.50", "0", "1e3", "12345678901234567890.10", "false"]
    rows = convert("".join(f'{{"question": "Why?", "answer": {answer}}}\n' for answer in answers))
    assert [row.answer for row in rows] == answers


def test_a_32_bit_number_gains_no_digits_and_nan_is_empty(prepare, source):
    table = pa.table({"question": ["Why?"] * 2, "answer": pa.array([0.1, float("nan")], pa.float32())})
    pq.write_table(table, source / "rows.parquet")
    assert [row.answer for row in prepare("custom", source / "rows.parquet", "--skip-bad-rows")["train"]] == ["0.1"]
    assert "row 2: the answer is empty" in prepare.stderr


@pytest.mark.parametrize("nothing", [[], None, "", "[]"])
def test_rows_without_images_beside_rows_with_them_are_text_only(convert, prepare, nothing):
    rows = convert([{"images": images, "question": "Why?", "answer": "3"} for images in (nothing, ["red.png"])])
    assert [(row.prompt, row.colours) for row in rows] == [(f"Why? {GEOMETRY}", []), (ASKED, [RED])]
    assert "1 kept with a note: no image" in prepare.stdout


@pytest.mark.parametrize(
    ("question", "repaired", "colours"),
    [
        ("Same?", "<image><image>Same?", [RED, BLUE]),
        ("<image>Same?", "<image><image>Same?", [RED, BLUE]),
        ("Is <image> like <image>?", "Is <image> like <image>?", [RED, BLUE]),
        ("Is <image_2> like <image_1>?", "Is <image> like <image>?", [BLUE, RED]),
        ("Is <image0> like <image1>?", "Is <image> like <image>?", [RED, BLUE]),
        ("<image 1> <image 2> or <image 1>?", "<image> <image> or <image>?", [RED, BLUE, RED]),
    ],
)
def test_markers_with_one_reading_are_repaired(convert, question, repaired, colours):
    (row,) = convert([{"images": ["red.png", "blue.png"], "question": question, "answer": "no"}])
    assert (row.prompt, row.colours) == (f"{repaired} {GEOMETRY}", colours)


@pytest.mark.parametrize("question", ["<image><image><image>Same?", "Is it like <image>?", "<image_1> or <image_3>?"])
def test_markers_with_several_readings_name_the_row(refuse, question):
    assert "mark" in refuse({"images": ["red.png", "blue.png"], "question": question, "answer": "no"})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"answer": None}, "the answer is empty"),
        ({"answer": {"x": "1"}}, "holds dict data"),
        ({"history": [["Who?", "Me."]]}, "earlier turns"),
        ({"videos": ["clip.mp4"]}, "clip.mp4 does not exist"),
        ({"audios": ["clip.wav"]}, "only images and videos"),
        ({"question": " "}, "the question is empty"),
        ({"question": "What is \frac{1}{2}?"}, "doubled backslashes"),
        ({"question": [USER, ASSISTANT, USER]}, "the turns are user, assistant, user"),
        ({"question": [USER | {"content": [{"type": "audio"}]}]}, "not text, an image or a video"),
        ({"image": "absent.png"}, "absent.png does not exist"),
        ({"image": "."}, "cannot be read"),
        ({"image": 7.5}, "7.5 does not exist"),
        ({"image": "['red.png'"}, "starts like a list"),
        ({"image": "https://example.invalid/red.png"}, "is a web address"),
        ({"Answer": "4"}, "two columns are named 'answer'"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(refuse, change, cause):
    assert cause in refuse(PLAIN | change)


def test_a_missing_column_is_named_beside_those_that_exist(refuse):
    message = refuse({"image": "red.png", "question": "Why?", "result": "3"})
    assert "no column 'answer'" in message and "only image, question, result" in message


def test_images_under_an_unknown_heading_do_not_give_a_dataset_of_text(prepare, with_image):
    file = write(with_image / "rows.csv", "photo,question,answer\nred.png,Why?,3\n")
    assert "If one of photo holds the images" in prepare.error("custom", file)


def test_columns_that_are_not_stored_are_reported(convert, prepare):
    convert([PLAIN | {"solution": "1 + 2", "data_source": "mine", "extra_info": {"index": 0, "level": "hard"}}])
    for name in ("solution", "data_source", "extra_info.level"):
        assert f"1 kept with a note: the column '{name}' is not used" in prepare.stdout


def test_image_paths_as_other_systems_write_them(convert, with_image):
    write(with_image / "my pictures/caf\xe9.png", png(BLUE))
    paths = [
        "my pictures\\caf\xe9.png",
        "./my pictures/cafe\u0301.png",
        (with_image / "my pictures/caf\xe9.png").as_uri(),
    ]
    assert [row.colours for row in convert([PLAIN | {"image": path} for path in paths])] == [[BLUE]] * 3


def test_image_dir_is_where_relative_paths_start(convert, tmp_path):
    write(tmp_path / "elsewhere/red.png", png(BLUE))
    assert convert([PLAIN], "--image-dir", tmp_path / "elsewhere")[0].colours == [BLUE]


@pytest.mark.parametrize(
    ("name", "ending"),
    [("geometry", f" {GEOMETRY}"), ("puzzle", f" {PUZZLE}"), ("boxed", f" {BOXED}"), ("none", "")],
)
def test_the_instruction_is_appended_once(convert, name, ending):
    rows = convert([PLAIN, PLAIN | {"question": f"Why?{ending}"}], "--instruction", name)
    assert [row.prompt for row in rows] == [f"<image>Why?{ending}"] * 2


def test_a_prompt_never_asks_for_two_forms_of_response(convert, refuse, prepare):
    boxed = PLAIN | {"question": f"Why? {BOXED}"}
    assert convert([boxed])[0].prompt == f"<image>Why? {BOXED}"
    assert "which task=custom rewards" in prepare.stdout
    assert "unlike --instruction geometry" in refuse(boxed, "--instruction", "geometry")


@pytest.mark.parametrize("box", [[2, 3, 20, 25], "[[2, 3, 20.0, 25]]", {"bbox_2d": [2, 3, 20, 25]}])
def test_a_grounding_row_is_what_the_reward_reads(convert, box):
    (row,) = convert([PLAIN | {"answer": box}], "--instruction", "grounding")
    assert row == replace(
        row, prompt=f"<image>Why? {GROUNDING}", answer="[[2, 3, 20, 25]]", details={"width": 40, "height": 30}
    )
    response, extra_info = "<answer>[2, 3, 11, 25]</answer>", {"details": json.dumps(row.details)}
    assert tasks.grounding(response, row.answer, extra_info=extra_info)["iou"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"answer": "left"}, "is not a box"),
        ({"answer": '"1299"'}, "is not a box"),
        ({"answer": "(20,20),(5,5)"}, "covers nothing"),
        ({"answer": [1100, 100, 1200, 200]}, "reaches outside the 40x30 image"),
        ({"image": None}, "needs one image"),
    ],
)
def test_a_bad_grounding_row_is_named(refuse, change, cause):
    assert cause in refuse(PLAIN | change, "--instruction", "grounding")


def test_splits_come_from_file_names_or_from_the_option(prepare, with_image):
    for name in ("train.jsonl", "Validation.json", "test.parquet"):
        write(with_image / name, [PLAIN | {"answer": name}])
    answers = {split: rows[0].answer for split, rows in prepare("custom", with_image).items()}
    assert answers == {"train": "train.jsonl", "val": "Validation.json", "test": "test.parquet"}
    assert list(prepare("custom", with_image / "test.parquet")) == ["test"]
    assert list(prepare("custom", with_image / "test.parquet", "--split", "hard")) == ["hard"]
    assert "cannot name a file" in prepare.error("custom", with_image / "test.parquet", "--split", "a/b")
    write(with_image / "dev.json", [PLAIN])
    assert "are both a val split" in prepare.error("custom", with_image)


@pytest.mark.parametrize(
    ("question", "repaired"),
    [
        ("Which net folds?\n<image1>\n<image2>", "Which net folds?\n<image>"),
        ("<image><image>Same?", "<image>Same?"),
        ("Does <image_2> fit into <image_1>?", "<image>Does [image 2] fit into [image 1]?"),
        ("Is <image> like <image>?", "<image>Is [image 1] like [image 2]?"),
    ],
)
def test_several_markers_for_one_composite_image(convert, prepare, question, repaired):
    row = PLAIN | {"question": question}
    (stored,) = convert([row], "--instruction", "none")
    assert (stored.prompt, stored.colours) == (repaired, [RED]) and "several markers" in prepare.stdout


def test_a_row_that_has_lost_an_image_is_no_composite(refuse, prepare, with_image):
    assert "2 <image> marker(s) for 1" in refuse(PLAIN | {"image": ["red.png"], "question": "<image> or <image>?"})
    rows = [PLAIN | {"image": images, "question": "<image1> or <image2>?"} for images in (["red.png"] * 2, "red.png")]
    assert "but the row has 1" in prepare.error("custom", write(with_image / "rows.jsonl", rows))


@pytest.mark.parametrize(
    ("folder", "columns"),
    [
        ("q7", {"id": "q7"}),
        ("images/validation/7", {"pid": 7, "split": "validation"}),
        ("val", {"split": "Validation"}),
        ("7", {"question_id": 7.0, "index": 0}),
    ],
)
def test_an_image_in_its_rows_own_folder(prepare, source, folder, columns):
    write(source / folder / "figure.png", png(BLUE))
    (rows,) = prepare("custom", write(source / "rows.jsonl", [PLAIN | columns | {"image": "figure.png"}])).values()
    assert rows[0].colours == [BLUE]


def test_the_rows_own_image_outranks_a_namesake_and_two_own_folders_need_the_flag(convert, refuse, with_image):
    write(with_image / "a/red.png", png(BLUE))
    write(with_image / "b/red.png", png(RED))
    assert convert([PLAIN | {"id": "a"}])[0].colours == [BLUE]
    assert "--column id=NAME" in refuse(PLAIN | {"id": "a", "scene_id": "b"})
