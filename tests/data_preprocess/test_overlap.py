"""Training rows that also occur in another split."""

import pytest
from PIL import Image

from tests.data_preprocess.clips import video
from tests.data_preprocess.files import RED, encoded, hub_image, png, write


def ids(rows):
    return {row.id for row in rows}


@pytest.fixture
def planes(source):
    """Images 0 to 5 are for training, and image 9 is for testing."""
    write(source / "images_variant_train.txt", "".join(f"{number} DC-3\n" for number in range(6)))
    write(source / "images_variant_test.txt", "9 DC-3\n")
    for number in (*range(6), 9):
        write(source / f"images/{number}.jpg", encoded(Image.new("RGB", (8, 8), (number * 20, 0, 0)), "JPEG"))
    return source


def test_a_shot_that_is_a_test_image_under_another_name_gives_way_to_the_next(prepare, planes):
    one, two, four = (ids(prepare("fgvc_aircraft", planes, "--shots", shots)["train"]) for shots in (1, 2, 4))
    (first,) = one
    write(planes / "images/9.jpg", encoded(Image.open(planes / f"images/{first}.jpg"), "BMP"))
    assert ids(prepare("fgvc_aircraft", planes, "--shots", 1)["train"]) == two - one
    assert "1 dropped: also in the test split, by content" in prepare.stdout
    again = ids(prepare("fgvc_aircraft", planes)["train"])
    assert len(again) == 4 and four - again == one


def test_the_hubs_shots_are_compared_with_the_test_split_in_the_folder(prepare, planes, tmp_path):
    (planes / "images_variant_train.txt").unlink()
    images = [hub_image((0, number, 0)) for number in range(3)] + [{"bytes": (planes / "images/9.jpg").read_bytes()}]
    hub = write(tmp_path / "hub/train.parquet", [{"image": image, "solution": "DC-3"} for image in images]).parent
    prepare("fgvc_aircraft", planes)
    assert ids(prepare("fgvc_aircraft", hub, out=prepare.out)["train"]) == {"0", "1", "2"}
    assert "has fewer than 4 images" in prepare.stdout
    prepare("fgvc_aircraft", hub)
    prepare("fgvc_aircraft", planes, out=prepare.out)
    assert "1 row(s) of train also occur in test" in prepare.stdout


def test_a_puzzle_that_occurs_twice_is_not_trained_on_and_tested(prepare, source):
    puzzle = {"question": "Which?", "options": ["1", "2"], "answer": "1"}
    write(source / "train.parquet", [puzzle | {"image": hub_image((number // 2, 0, 0))} for number in range(16)])
    splits = prepare("puzzlevqa", source)
    train, test = ({row.colours[0] for row in splits[split]} for split in ("train", "test"))
    assert not train & test and len(train | test) == 8 and len(splits["test"]) == 4
    assert "also in the test split" in prepare.stdout


def test_refcocos_draw_leaves_out_a_validation_row(prepare, source):
    write(source / "a.png", png())
    rows = [{"image": "a.png", "sent": phrase, "bbox": [1, 1, 9, 9]} for phrase in ("the cup", "the lid")]
    write(source / "refcoco_train.jsonl", rows)
    write(source / "refcoco_val.jsonl", rows[:1])
    assert ids(prepare("refcoco", source)["train"]) == {"train-1-0"}


@pytest.mark.parametrize("order", [("train", "val"), ("val", "train")])
def test_own_rows_in_two_splits_are_reported_across_commands(prepare, with_image, tmp_path, order):
    write(with_image / "copy.bmp", encoded(Image.new("RGB", (40, 30), RED), "BMP"))
    write(with_image / "a.mp4", video(10))
    write(with_image / "b.mp4", video(20))
    media = {
        "train": [
            ("blue.png", "Hue?"),
            ("red.png", "Hue?"),
            ("red.png", "Size?"),
            ("a.mp4", "Why?"),
            ("b.mp4", "Why?"),
        ],
        "val": [("copy.bmp", "hue?"), ("blue.png", "Size?"), ("a.mp4", "Why?")],
    }
    for split, instruction in zip(order, ("boxed", "puzzle"), strict=True):
        rows = [{"image": name, "question": question, "answer": "1"} for name, question in media[split]]
        file = write(with_image / f"{split}.jsonl", rows)
        splits = prepare("custom", file, "--instruction", instruction, out=tmp_path / "out")
    assert "2 row(s) of train also occur in val" in prepare.stdout and "first: id 1" in prepare.stdout
    assert len(splits["train"]) == 5


def test_splits_that_share_nothing_get_no_warning(prepare, with_image):
    rows = [{"image": "red.png", "split": "train"}, {"image": "blue.png", "split": "test"}]
    prepare("custom", write(with_image / "rows.json", [row | {"question": "Hue?", "answer": "1"} for row in rows]))
    assert "also occur" not in prepare.stdout
