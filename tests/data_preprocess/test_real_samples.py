"""The converters on the benchmarks' own rows. Where the samples have no images, a stand-in takes their place."""

import csv
import json
from pathlib import Path

import pytest
from PIL import Image

from tests.data_preprocess.files import BOXED, GEOMETRY, GROUNDING, png, write
from verl_pepo.rewards.question import Question
from verl_pepo.rewards.rules import RULES

SAMPLES = Path(__file__).parents[3] / "shared/samples"
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the benchmarks' rows are not distributed with the code")


def load(name):
    return json.loads((SAMPLES / name).read_text())


def stand_ins(folder, names):
    return write(folder / "pictures.zip", dict.fromkeys(names, png(size=(8, 8)))).parent


def assert_gradable(rows):
    """Each row has an id of its own, and its grader tells its answer from another."""
    assert len({row.id for row in rows}) == len(rows)
    for row in rows:
        grader, question = RULES[row.data_source].grader, Question(row.answer, row.details)
        choices, right = row.details.get("choices"), row.answer
        if choices and row.data_source == "mathvista":
            right = chr(ord("A") + choices.index(row.answer))
        assert grader(right, question).correct, row.id
        if choices and len(set(choices)) == len(choices):
            assert not grader("B" if right == "A" else "A", question).correct, row.id


@pytest.mark.parametrize(
    ("dataset", "counts"),
    [
        ("geometry3k", {"train": 10, "test": 300}),
        ("puzzlevqa", {"train": 180, "test": 60}),
        ("algopuzzlevqa", {"test": 54}),
        ("logicvista", {"test": 47}),
        ("wemath", {"test": 50}),
        ("mmmu_pro", {"test": 10}),
    ],
)
def test_samples_with_images(prepare, dataset, counts):
    splits = prepare(dataset, SAMPLES / dataset)
    assert {split: len(rows) for split, rows in splits.items()} == counts
    rows = [row for rows in splits.values() for row in rows]
    assert all(row.images for row in rows)
    assert_gradable(rows)


def test_mathvista(prepare, source):
    problems, queries = load("mathvista/data/testmini.json"), load("mathvista/data/query.json")
    images = stand_ins(source, [problem["image"] for problem in problems.values()])
    rows = prepare("mathvista", SAMPLES / "mathvista", "--image-dir", images)["test"]
    assert [row.answer for row in rows] == [problem["answer"].strip() for problem in problems.values()]
    assert all(queries[row.id].strip() in row.prompt and row.prompt.endswith(GEOMETRY) for row in rows)
    assert sum(row.details["choices"] is not None for row in rows) == 540
    assert_gradable(rows)


def test_mathverse(prepare):
    rows = prepare("mathverse", SAMPLES / "mathverse/data/testmini_text_only.json")["test"]
    assert len(rows) == 326
    assert_gradable(rows)


def test_superclevr(prepare, source):
    images = stand_ins(source, [f"superCLEVR_new_{number:06}.png" for number in range(25000, 25200)])
    rows = prepare("superclevr", SAMPLES / "superclevr", "--image-dir", images)["test"]
    assert len(rows) == 200 and all(row.answer.isdecimal() and row.prompt.endswith(BOXED) for row in rows)


@pytest.mark.parametrize(("dataset", "count", "classes"), [("fgvc_aircraft", 3333, 100), ("flower102", 2463, 102)])
def test_classification_test_lists(prepare, source, dataset, count, classes):
    (listing,) = (SAMPLES / dataset).glob("*/*_test.csv")
    listed = list(csv.DictReader(listing.read_text().splitlines()))
    images = stand_ins(source, [entry["image"] for entry in listed])
    rows = prepare(dataset, SAMPLES / dataset, "--image-dir", images)["test"]
    assert [row.answer for row in rows] == [entry["name"] for entry in listed]
    assert (len(rows), len({row.answer for row in rows})) == (count, classes)


def test_refcoco_requests_and_boxes_from_an_evaluation_log(prepare, source):
    logged = load("refcoco/logs/rec_results_refcoco_val_qwen2_5vl_3b_instruct_r1_500.json")["results"]
    Image.new("RGB", (640, 640)).save(source / "x.jpg")
    annotations = [
        {"image": "x.jpg", "problem": entry["question"], "solution": entry["ground_truth"]} for entry in logged
    ]
    write(source / "refcoco_val.json", annotations)
    for row, entry in zip(prepare("refcoco", source)["val"], logged, strict=True):
        assert row.prompt == f"<image>{entry['question']} {GROUNDING}"
        assert Question(row.answer).boxes == [pytest.approx(entry["ground_truth"], abs=1e-4)]
