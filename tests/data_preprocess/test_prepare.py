"""The command: its options, its report, and what it leaves on the disk."""

import os

import pytest

from tests.data_preprocess.files import BLUE, RED, hub_image, png, write
from verl_pepo.cli import main
from verl_pepo.data_preprocess import rows
from verl_pepo.data_preprocess.converters import DATASETS
from verl_pepo.rewards.rules import RULES

GOOD = {"image": "red.png", "question": "Why?", "answer": "3"}
BAD = GOOD | {"image": "absent.png"}
LOGIC = {"v1_0": {"imagename": "v1_0.png", "question": "Which?", "answer": "A"}}


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_every_dataset_has_a_grader():
    assert set(DATASETS) - set(RULES) == {"papo", "custom"}


def test_the_default_folder_is_the_one_that_training_reads(with_image, monkeypatch):
    monkeypatch.chdir(with_image)
    assert main(["prepare", "custom", "--source", write(with_image / "rows.json", [GOOD]).name]) == 0
    assert (with_image / "data/custom/train.parquet").is_file()


def test_a_split_is_replaced_only_on_request(prepare, with_image):
    prepare("custom", write(with_image / "rows.json", [GOOD]))
    changed, out = write(with_image / "rows.json", [GOOD | {"answer": "4"}]), prepare.out
    before = snapshot(out)
    assert "--overwrite" in prepare.error("custom", changed, out=out)
    assert snapshot(out) == before
    assert prepare("custom", changed, "--overwrite", out=out)["train"][0].answer == "4"


def test_a_fault_in_the_last_split_leaves_all_splits_as_they_were(prepare, with_image):
    for split in ("train", "val"):
        write(with_image / f"{split}.json", [GOOD])
    prepare("custom", with_image)
    before = snapshot(prepare.out)
    write(with_image / "train.json", [GOOD, GOOD])
    write(with_image / "val.json", [GOOD, BAD])
    assert "--skip-bad-rows" in prepare.error("custom", with_image, "--overwrite", out=prepare.out)
    assert snapshot(prepare.out) == before


def test_an_interruption_leaves_nothing(with_image, tmp_path, monkeypatch):
    def interrupt(image):
        raise KeyboardInterrupt

    monkeypatch.setattr(rows, "embed", interrupt)
    file = write(with_image / "rows.json", [GOOD])
    assert main(["prepare", "custom", "--source", str(file), "--out", str(tmp_path / "out")]) == 130
    assert not (tmp_path / "out").exists()


def test_skipped_rows_are_each_named_and_counted(prepare, with_image):
    splits = prepare("custom", write(with_image / "rows.jsonl", [BAD, GOOD, BAD]), "--skip-bad-rows")
    assert [row.id for row in splits["train"]] == ["1"]
    assert "line 1: " in prepare.stderr and "line 3: " in prepare.stderr
    assert "1 rows kept, 2 dropped" in prepare.stdout


@pytest.mark.parametrize("options", [[], ["--skip-bad-rows"]])
@pytest.mark.parametrize("dataset", ["custom", "logicvista"])
def test_a_wrong_image_folder_names_the_first_missing_file(prepare, source, tmp_path, dataset, options):
    (tmp_path / "wrong").mkdir()
    file = write(
        source / "rows.json", [GOOD | {"id": name, "image": name, "answer": "A"} for name in ("1.png", "2.png")]
    )
    message = prepare.error(dataset, file, "--image-dir", tmp_path / "wrong", *options).partition("error: ")[2]
    assert "1.png does not exist" in message and "--image-dir" in message and "2.png" not in message


@pytest.mark.parametrize(
    ("dataset", "options", "cause"),
    [
        ("geometry", [], "There is no dataset 'geometry'"),
        ("geometry3k", ["--seed", "1"], "--seed has no effect on geometry3k"),
        ("puzzlevqa", ["--shots", "1"], "--shots has no effect on puzzlevqa"),
        ("mathvista", ["--instruction", "none"], "--instruction has no effect on mathvista"),
        ("custom", ["--split", "val"], "is not a file"),
        ("custom", ["--image-dir", "absent"], "is not a folder"),
    ],
)
def test_an_option_that_cannot_take_effect_is_refused(prepare, source, dataset, options, cause):
    assert cause in prepare.error(dataset, source, *options)


def test_image_dir_is_refused_where_the_images_are_embedded(prepare, source):
    file = write(source / "rows.parquet", [GOOD | {"image": hub_image()}])
    assert "--image-dir has no effect" in prepare.error("custom", file, "--image-dir", source)


@pytest.mark.parametrize("dataset", DATASETS)
def test_a_source_without_the_dataset_is_refused(prepare, source, dataset):
    assert str(source) in prepare.error(dataset, source)
    assert "does not exist" in prepare.error(dataset, source / "absent")


@pytest.mark.parametrize("dataset", [name for name in DATASETS if name != "lisa"])
def test_a_table_with_other_columns_is_refused(prepare, source, dataset):
    for split in ("train", "test", "testmini", "We_Math"):
        write(source / f"{split}.parquet", [{"colour": "red"}])
    assert "only colour" in prepare.error(dataset, source)


def test_a_pipe_is_refused(prepare, source):
    os.mkfifo(source / "rows.csv")
    assert "is a pipe" in prepare.error("custom", source / "rows.csv")


def test_out_that_is_a_file_is_refused_and_kept(prepare, with_image):
    file = write(with_image / "rows.json", [GOOD])
    assert "Choose another --out" in prepare.error("custom", file, out=with_image / "red.png")
    assert (with_image / "red.png").read_bytes() == png()


def test_a_download_reads_the_same_packed_and_unpacked(prepare, source):
    write(source / "unpacked/data/dataset.json", LOGIC)
    write(source / "unpacked/data/images/v1_0.png", png())
    members = {"main/data/dataset.json": (source / "unpacked/data/dataset.json").read_text(), "main/v1_0.png": png()}
    packed = write(source / "main.zip", members | {"__MACOSX/main/v1_0.png": b""})
    assert prepare("logicvista", packed) == prepare("logicvista", source / "unpacked")
    write(packed, packed.read_bytes()[:-30])
    assert "not a readable zip archive" in prepare.error("logicvista", packed)


def test_two_images_of_one_name_are_not_chosen_between(prepare, source):
    write(source / "dataset.json", LOGIC)
    write(source / "a/v1_0.png", png(RED))
    write(source / "b/v1_0.png", png(BLUE))
    assert "could be" in prepare.error("logicvista", source)
    assert prepare("logicvista", source, "--image-dir", source / "b")["test"][0].colours == [BLUE]


def test_output_inside_the_source_is_not_read_back(prepare, source):
    write(source / "test.parquet", [GOOD | {"id": "0", "image": hub_image(), "answer": "A"}])
    first = prepare("logicvista", source, out=source / "out")
    assert prepare("logicvista", source, "--overwrite", out=source / "out") == first
