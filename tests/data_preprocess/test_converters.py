"""Each converter on small files of its sources' layouts."""

import json

import pytest
from PIL import ExifTags, Image

from tests.data_preprocess.files import (
    AIRCRAFT,
    BLUE,
    BOXED,
    GEOMETRY,
    GROUNDING,
    PLANT,
    PUZZLE,
    RED,
    encoded,
    hub_image,
    json_lines,
    png,
    write,
)
from verl_pepo.data_preprocess.converters import refcoco
from verl_pepo.rewards.rules import PAPO_SUITE

REQUEST = "Please provide the bounding box coordinate of the region this sentence describes: left cat."
SIZE = {"width": 40, "height": 30}


def ids(rows):
    return {row.id for row in rows}


def test_geometry3k_hides_the_choices_and_keeps_the_right_value(prepare, source):
    problem = {"problem_text": "Find x.", "choices": ["1", "5 \\sqrt { 13 }", "3", "4"], "answer": "B"}
    members = {
        f"test/{id}/{name}": data
        for id in (100, 99)
        for name, data in (("data.json", json.dumps(problem)), ("img_diagram.png", png()))
    }
    write(source / "test.zip", members)
    first, second = prepare("geometry3k", source)["test"]
    assert (first.id, second.id) == ("99", "100")
    assert (first.data_source, first.prompt, first.answer) == (
        "geometry3k",
        f"<image>Find x. {GEOMETRY}",
        "5 \\sqrt { 13 }",
    )
    assert "not written: train, val" in prepare.stdout


def test_mathvista_takes_the_query_and_the_columns_that_its_grader_reads(prepare, source):
    problem = {"pid": "7", "query": "Hint: x\nQuestion: y", "image": "images/7.jpg", "decoded_image": hub_image()}
    details = {"question": "y", "choices": None, "precision": 1.0, "question_type": "free_form", "answer_type": "float"}
    write(source / "data/testmini-00000-of-00001-725687bf.parquet", [problem | details | {"answer": "1.2"}])
    write(source / "data/test-00000-of-00002-6b81bd7f.parquet", [problem | details | {"answer": ""}])
    (row,) = prepare("mathvista", source)["test"]
    assert (row.id, row.prompt, row.answer, row.details) == (
        "7",
        f"<image>Hint: x\nQuestion: y\n{GEOMETRY}",
        "1.2",
        details,
    )


def test_mathverse_keeps_multiple_choice_even_without_a_question(prepare, source):
    problem = {
        "sample_index": "5",
        "question": "",
        "image": hub_image(),
        "answer": "D",
        "problem_version": "Vision Only",
    }
    write(source / "testmini.parquet", [problem | {"question_type": kind} for kind in ("free-form", "multi-choice")])
    (row,) = prepare("mathverse", source)["test"]
    assert (row.prompt, row.answer) == (f"<image>{GEOMETRY}", "D")
    assert "1 dropped: not multiple choice" in prepare.stdout


def test_mathverse_does_not_take_the_text_only_file_unasked(prepare, source):
    write(source / "testmini_text_only.json", [])
    assert "neither testmini.json" in prepare.error("mathverse", source)


def test_logicvista_keeps_single_letters(prepare, source):
    problem = {"question": "Which?", "image": hub_image(), "reasoning": "Because."}
    write(source / "test.parquet", [problem | {"id": answer, "answer": answer} for answer in ("A, C", "3", "", "G")])
    assert [(row.id, row.prompt) for row in prepare("logicvista", source)["test"]] == [
        ("G", f"<image>Which? {GEOMETRY}")
    ]
    assert "1 rows kept, 3 dropped" in prepare.stdout


def test_wemath_splits_options_that_contain_separators(prepare, source):
    problem = {"question number": 4, "question": "Which?", "option": "A. 1; 2;B. line AC.; C. 3", "answer": "C"}
    write(source / "testmini.parquet", [problem | {"image_path": hub_image()}])
    (row,) = prepare("wemath", source)["test"]
    assert (row.id, row.prompt) == ("4", f"<image>Which?\nA. 1; 2;B. line AC.; C. 3\n{BOXED}")
    assert row.details == {"choices": ["1; 2", "line AC.", "3"]}


def test_mmmu_pro_prefers_the_vision_setting_and_follows_numbered_marks(prepare, source):
    problem = {"id": "q", "options": "['<image 1>', \"it's none\"]", "answer": "B"}
    write(source / "vision/test-00000-of-00001.parquet", [problem | {"options": "['x', 'y']", "image": hub_image()}])
    standard = problem | {"question": "Like <image 2>?", "image_1": hub_image(RED), "image_2": hub_image(BLUE)}
    write(source / "standard (4 options)/test-00000-of-00001.parquet", [standard])
    (row,) = prepare("mmmu_pro", source)["test"]
    assert (row.colours, row.answer, row.details) == ([RED], "B", {"choices": ["x", "y"]})
    (row,) = prepare("mmmu_pro", source / "standard (4 options)")["test"]
    assert (row.prompt, row.colours) == (f"Like <image>?\n(A) <image>\n(B) it's none\n{BOXED}", [BLUE, RED])
    assert "the paper uses the vision setting" in prepare.stdout


def test_superclevr_keeps_a_count_of_zero(prepare, with_image):
    file = write(
        with_image / "counts.jsonl", [{"image_path": "./images/red.png", "question": "How many?", "ground_truth": 0}]
    )
    (row,) = prepare("superclevr", file)["test"]
    assert (row.prompt, row.answer) == (f"<image>How many? {BOXED}", "0")


def test_virl39k_unboxes_answers_and_drops_what_cannot_be_read(prepare, source):
    problems = [
        ("nested", "Why?", "\\boxed{\\frac{1}{2}}", ["a"]),
        ("numbered", "<image_2> or <image_1>?", "\\boxed{A}", ["a", "b"]),
        ("open", "Why?", "\\boxed{\\frac{1}{2}", ["a"]),
        ("miscounted", "<image> or <image>?", "\\boxed{A}", ["a"]),
    ]
    rows = [
        {"qid": qid, "question": text, "answer": answer, "image": [f"images/{name}.jpg" for name in names]}
        for qid, text, answer, names in problems
    ]
    write(source / "39Krelease.parquet", rows)
    write(source / "images.zip", {"images/a.jpg": png(RED), "images/b.jpg": png(BLUE)})
    assert [(row.id, row.prompt, row.colours, row.answer) for row in prepare("virl39k", source)["train"]] == [
        ("nested", f"<image>Why? {BOXED}", [RED], "\\frac{1}{2}"),
        ("numbered", f"<image> or <image>? {BOXED}", [BLUE, RED], "A"),
    ]
    assert (
        "1 dropped: the answer is empty, or its box" in prepare.stdout and "1 dropped: the image mark" in prepare.stdout
    )


def test_virl39k_from_papos_copy(prepare, source):
    write(
        source / "data/train-00000-of-00001.parquet",
        [{"problem": "<image>Why?", "answer": "3", "images": [hub_image()]}],
    )
    assert [(row.prompt, row.answer) for row in prepare("virl39k", source)["train"]] == [(f"<image>Why? {BOXED}", "3")]


@pytest.mark.parametrize(
    "instruction", ["", f" {BOXED}", "\nYou first think through the reasoning. Then use \\boxed{}."]
)
def test_papo_writes_one_file_per_benchmark_with_one_instruction(prepare, source, instruction):
    tables = [
        "hiyouga_geometry3k",
        "AI4Math_MathVista",
        "We_Math",
        "AI4Math_MathVerse",
        "lscpku_LogicVista",
        "BUAADreamer_clevr_count_70k",
        "MMMU_MMMU_Pro",
    ]
    for number, name in enumerate(tables):
        turns = [{"role": "user", "content": f"<image>Why?{instruction}"}, {"role": "assistant", "content": name}]
        write(
            source / f"data/{name}-00000-of-00001.parquet",
            [{"id": 1, "messages": turns, "images": [f"./data/images/{name}/0.png"]}],
        )
        write(source / f"{name}_images.zip", {f"{name}/0.png": png((number, 0, 0))})
    splits = prepare("papo", source)
    assert {split: (row.data_source, row.prompt, row.colours, row.answer) for split, (row,) in splits.items()} == {
        split: (f"papo_{split}", f"<image>Why? {BOXED}", [(number, 0, 0)], tables[number])
        for number, split in enumerate(PAPO_SUITE)
    }


def puzzles(count, category="size"):
    problem = {"question": "Which?", "options": [4, 1, 5], "answer": "5", "caption": "SECRET", "solution": "SECRET"}
    return [problem | {"image": f"images/{category}/{category}_{number}.png"} for number in range(count)]


@pytest.fixture
def puzzle_repository(source):
    for name, count, category in (("PuzzleVQA", 20, "size"), ("AlgoPuzzleVQA", 3, "maze")):
        write(source / name / f"data/{category}.json", json_lines(puzzles(count, category)))
        for number, puzzle in enumerate(puzzles(count, category)):
            write(source / name / "data" / puzzle["image"], png((number, 0, 0) if name == "PuzzleVQA" else BLUE))
    return source


def test_a_puzzle_has_lettered_options_and_its_own_datasets_image(prepare, puzzle_repository):
    rows = prepare("algopuzzlevqa", puzzle_repository)["test"]
    assert [(row.prompt, row.answer, row.colours, row.details) for row in rows] == [
        (f"<image>Which?\n(A) 4\n(B) 1\n(C) 5\n{PUZZLE}", "C", [BLUE], {"choices": ["4", "1", "5"]})
    ] * 3


def test_puzzlevqa_is_split_three_to_one_by_the_seed(prepare, puzzle_repository):
    splits = prepare("puzzlevqa", puzzle_repository)
    assert len(ids(splits["train"])) == 15 and len(ids(splits["train"] + splits["test"])) == 20
    assert prepare("puzzlevqa", puzzle_repository, "--seed", 0) == splits
    assert ids(prepare("puzzlevqa", puzzle_repository, "--seed", 1)["test"]) != ids(splits["test"])


def test_one_puzzle_dataset_is_not_taken_for_the_other(prepare, puzzle_repository):
    assert "holds PuzzleVQA" in prepare.error("algopuzzlevqa", puzzle_repository / "PuzzleVQA")


def test_puzzlevqa_from_the_hubs_table(prepare, source):
    rows = [puzzle | {"image": hub_image((number, 0, 0))} for number, puzzle in enumerate(puzzles(8))]
    write(source / "data/train-00000-of-00001.parquet", rows)
    assert {split: len(ids(rows)) for split, rows in prepare("puzzlevqa", source).items()} == {"train": 6, "test": 2}


@pytest.fixture
def aircraft(source):
    """Images 0 to 11 are for training, and 10 to 13 for testing."""
    for split, numbers in (("train", range(12)), ("test", range(10, 14))):
        lines = [f"{number:07} {('BAE 146-200', 'F/A-18')[number % 2]}\n" for number in numbers]
        write(source / f"data/images_variant_{split}.txt", "".join(lines))
    for number in range(14):
        write(source / f"data/images/{number:07}.jpg", png((number, 0, 0)))
    return source


@pytest.mark.parametrize("seed", range(4))
def test_shots_are_balanced_nested_and_never_in_the_test_list(prepare, aircraft, seed):
    fewer = set()
    for shots in (1, 2, 4):
        splits = prepare("fgvc_aircraft", aircraft, "--shots", shots, "--seed", seed)
        assert sorted(row.answer for row in splits["train"]) == ["BAE 146-200"] * shots + ["F/A-18"] * shots
        assert fewer < ids(splits["train"]) and not ids(splits["train"]) & ids(splits["test"])
        fewer = ids(splits["train"])
    assert "2 dropped: also in the test list" in prepare.stdout
    assert (splits["test"][0].id, splits["test"][0].prompt) == ("0000010", f"<image>{AIRCRAFT}")


def test_the_seed_decides_the_shots(prepare, aircraft):
    first, again, other = (
        ids(prepare("fgvc_aircraft", aircraft, "--shots", 2, "--seed", seed)["train"]) for seed in (0, 0, 1)
    )
    assert first == again != other


def test_a_class_with_too_few_images_is_named(prepare, aircraft):
    write(aircraft / "data/images_variant_train.txt", "0000001 F/A-18\n")
    assert "'F/A-18' has 1 training image(s) for 4 shots" in prepare.error("fgvc_aircraft", aircraft)


def test_flower102_follows_coops_split_in_visual_rfts_spelling(prepare, source):
    entries = [[f"image_{number:05}.jpg", 0, "lotus lotus"] for number in range(6)]
    write(source / "split_zhou_OxfordFlowers.json", {"train": entries[:4], "val": entries[4:5], "test": entries[5:]})
    write(source / "102flowers.zip", {f"jpg/{entry[0]}": png((at, 0, 0)) for at, entry in enumerate(entries)})
    splits = prepare("flower102", source)
    assert ids(splits["train"]) == {f"image_{number:05}" for number in range(4)}
    assert [(row.id, row.prompt, row.answer) for row in splits["test"]] == [("image_00005", f"<image>{PLANT}", "lotus")]


def test_fewer_shots_are_drawn_from_the_hubs_four(prepare, source):
    rows = [
        {"image": hub_image(), "problem": "Its own.", "solution": f"<answer>{name}</answer>"}
        for name in ("rose", "iris") * 4
    ]
    write(source / "data/train-00000-of-00001.parquet", rows)
    splits = prepare("flower102", source, "--shots", 1)
    assert sorted(row.answer for row in splits["train"]) == ["iris", "rose"]
    assert "not written: test" in prepare.stdout


COCO = "train2014/COCO_train2014_000000000009.jpg"
CHAT = [{"from": "human", "value": f"<image>{REQUEST}"}, {"from": "gpt", "value": [2, 3.5, 12, 23.5]}]
REFCOCO_LAYOUTS = {
    "refcoco_val.json": {"image": COCO, "problem": REQUEST, "solution": [2, 3.5, 12, 23.5], **SIZE},
    "refcoco_train.jsonl": {"image": COCO, "conversations": CHAT},
    "refcoco_testA.jsonl": {"image": f"data/coco/{COCO}", "sent": "left cat", "bbox": [2, 3.5, 12, 23.5], **SIZE},
    "testB-00000-of-00001.parquet": {
        "image": hub_image(),
        "question": "Caption it.",
        "answer": ["left cat"],
        "bbox": [2, 3.5, 10, 20],
    },
}


@pytest.fixture
def coco(source):
    write(source / "train2014.zip", {COCO: png()})
    return source


@pytest.mark.parametrize("name", REFCOCO_LAYOUTS)
def test_every_refcoco_layout_gives_corner_boxes_in_pixels(prepare, coco, name):
    write(coco / name, [REFCOCO_LAYOUTS[name]])
    ((split, (row,)),) = prepare("refcoco", coco).items()
    assert split in name
    assert (row.prompt, row.answer, row.details) == (f"<image>{REQUEST} {GROUNDING}", "[[2, 3.5, 12, 23.5]]", SIZE)


def test_refcoco_has_one_row_per_expression(prepare, source):
    write(source / "val.parquet", [{"image": hub_image(), "answer": ["cat", "pet", "left"], "bbox": [1, 1, 5, 5]}])
    assert len(ids(prepare("refcoco", source)["val"])) == 3


def test_refcoco_draws_its_training_rows_by_the_seed(prepare, coco, monkeypatch):
    monkeypatch.setattr(refcoco, "TRAIN_ROWS", 5)
    write(coco / "refcoco_train.jsonl", [REFCOCO_LAYOUTS["refcoco_train.jsonl"]] * 30)
    first, again, other = (ids(prepare("refcoco", coco, "--seed", seed)["train"]) for seed in (0, 0, 1))
    assert first == again != other
    assert "5 rows kept, 25 dropped" in prepare.stdout


def test_refcoco_refuses_resized_images_and_a_seed_without_training_rows(prepare, coco):
    write(coco / "refcoco_val.json", [REFCOCO_LAYOUTS["refcoco_val.json"] | {"width": 640}])
    assert "640x30 pixels, but this one has 40x30" in prepare.error("refcoco", coco)
    assert "--seed has no effect" in prepare.error("refcoco", coco, "--seed", 1)


def test_refcoco_does_not_turn_an_image_away_from_its_boxes(prepare, source):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    write(source / COCO, encoded(Image.new("RGB", (40, 30)), "JPEG", exif=exif))
    write(source / "refcoco_val.json", [REFCOCO_LAYOUTS["refcoco_val.json"]])
    assert prepare("refcoco", source)["val"][0].details == SIZE


SHAPES = [{"label": "target", "points": [[2, 9], [12, 3], [5, 23]]}, {"label": "ignore", "points": [[0, 0], [9, 9]]}]
LISA_LAYOUTS = [
    ("lisa_test.json", [{"image": "lisa/test/x.jpg", "problem": REQUEST, "solution": [2, 3, 12, 23]}]),
    ("lisa_test.json", [{"image_path": "./test/x.jpg", "instruction": ["left cat"], "boxes": [[2, 3, 12, 23]]}]),
    ("test/x.json", {"text": ["left cat"], "shapes": SHAPES}),
    (
        "test/x.json",
        json.dumps({"text": ["left cat"], "shapes": SHAPES, "by": "\xe9"}, ensure_ascii=False).encode("cp1252"),
    ),
]


@pytest.mark.parametrize(("name", "content"), LISA_LAYOUTS, ids=["VLM-R1", "Visual-RFT", "polygons", "cp1252"])
def test_every_lisa_layout_gives_the_same_row(prepare, source, name, content):
    write(source / "test/x.jpg", png())
    write(source / name, content)
    (row,) = prepare("lisa", source)["test"]
    assert (row.prompt, row.answer, row.details) == (f"<image>{REQUEST} {GROUNDING}", "[[2, 3, 12, 23]]", SIZE)
