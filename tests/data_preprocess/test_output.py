"""What `prepare` does to the splits that are already in its output folder."""

import shutil
from pathlib import Path

import pytest

from tests.data_preprocess.files import hub_image, png, read_stored, write
from verl_pepo.data_preprocess.output import MANIFEST
from verl_pepo.storage import locked


@pytest.fixture
def table(source):
    """Writes a table whose rows, one for each split, all have `name` as their answer."""

    def written(name, *splits):
        rows = [{"question": f"{name} {split}?", "answer": name, "split": split} for split in splits]
        return write(source / f"{name}.jsonl", rows)

    return written


@pytest.fixture
def out(prepare, table):
    prepare("custom", table("owls", "train", "val", "test"))
    return prepare.out


def answers(folder):
    return {file.stem: read_stored(file)[0].answer for file in folder.glob("*.parquet")}


def geometry(folder, *splits):
    for split in splits:
        row = {"images": [hub_image()], "problem": f"<image>{split}?", "answer": folder.name}
        write(folder / f"{split}.parquet", [row])
    return folder


def test_overwrite_removes_the_old_datasets_other_splits(prepare, table, out):
    prepare("custom", table("bats", "train"), "--overwrite", out=out)
    assert answers(out) == {"train": "bats"}
    assert f"Removed {out / 'val.parquet'}" in prepare.stdout
    assert {file.name for file in out.iterdir()} == {"train.parquet", MANIFEST}


def test_splits_that_the_user_added_stay_and_are_named(prepare, table, out):
    prepare("custom", table("mine", "train"), "--split", "val", "--overwrite", out=out)
    assert answers(out) == {"train": "owls", "val": "mine", "test": "owls"}
    prepare("custom", table("copied", "train", "val"))
    shutil.copy(prepare.out / "val.parquet", out / "hard.parquet")
    for _ in range(2):
        prepare("custom", table("bats", "train"), "--overwrite", out=out)
        assert answers(out) == {"train": "bats", "val": "mine", "hard": "copied"}
        assert "hard.parquet" in prepare.stdout and "will validate on that val.parquet" in prepare.stdout


def test_val_may_be_prepared_before_train(prepare, table):
    prepare("custom", table("first", "val"))
    assert set(prepare("custom", table("second", "train"), out=prepare.out)) == {"train", "val"}


def test_splits_of_an_earlier_release_are_set_aside_and_can_be_restored(prepare, table, out):
    (out / MANIFEST).unlink()
    write(out / "val.parquet.old", "an earlier one")
    prepare("custom", table("extra", "hard"), out=out)
    prepare("custom", table("bats", "train"), "--overwrite", out=out)
    assert answers(out) == {"train": "bats", "hard": "extra"} and "to val.parquet.old2" in prepare.stdout
    assert (out / "val.parquet.old").read_text() == "an earlier one"
    (out / "val.parquet.old2").rename(out / "val.parquet")
    prepare("custom", table("bats", "train"), "--overwrite", out=out)
    assert answers(out)["val"] == "owls"


def test_a_renamed_split_of_the_old_dataset_is_set_aside(prepare, table, out):
    (out / "test.parquet").replace(out / "val.parquet")
    prepare("custom", table("bats", "train"), "--overwrite", out=out)
    assert answers(out) == {"train": "bats"} and read_stored(out / "val.parquet.old")[0].answer == "owls"


def test_the_source_is_never_removed(prepare, out):
    prepare("custom", out / "test.parquet", "--split", "train", "--overwrite", out=out)
    assert answers(out).keys() == {"train", "test"}


@pytest.mark.parametrize("has_manifest", [True, False])
def test_another_dataset_does_not_join_a_used_folder(prepare, table, source, has_manifest):
    prepare("geometry3k", geometry(source / "circles", "validation"))
    out = prepare.out
    if not has_manifest:
        (out / MANIFEST).unlink()
    assert "val.parquet belongs to another dataset" in prepare.error("custom", table("bats", "train"), out=out)
    assert answers(out) == {"val": "circles"}


def test_a_known_dataset_is_completed_from_a_second_source(prepare, source):
    prepare("geometry3k", geometry(source / "one", "validation", "test"))
    out = prepare.out
    prepare("geometry3k", geometry(source / "two", "train", "validation"), "--overwrite", out=out)
    assert answers(out) == {"train": "two", "val": "two", "test": "one"}
    prepare("geometry3k", geometry(source / "three", "train"), "--overwrite", out=out)
    assert answers(out) == {"train": "three", "test": "one"}


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_kill_at_any_rename_leaves_one_dataset_and_the_next_command_finishes(
    prepare, table, out, tmp_path, monkeypatch, has_manifest
):
    if not has_manifest:
        (out / MANIFEST).unlink()
    states = []

    def copying_first(operation):
        def call(*arguments, **options):
            states.append(shutil.copytree(out, tmp_path / f"killed{len(states)}"))
            return operation(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(Path, name, copying_first(getattr(Path, name)))
        prepare("custom", table("bats", "train", "val"), "--overwrite", out=out)
    assert {"val": "bats"} in map(answers, states)
    for state in states:
        assert len(set(answers(state).values())) <= 1
        prepare("custom", table("moths", "train"), "--overwrite", out=state)
        assert answers(state) == {"train": "moths"} and not (state / ".prepare").exists()


def test_a_second_command_is_kept_out(prepare, table, out):
    with locked(out / ".prepare"):
        assert "right now" in prepare.error("custom", table("bats", "train"), "--overwrite", out=out)
        assert (out / ".prepare").exists()


def test_the_same_rows_give_the_same_bytes(prepare, table, out):
    prepare("custom", table("owls", "train"))
    assert (prepare.out / "train.parquet").read_bytes() == (out / "train.parquet").read_bytes()


@pytest.mark.parametrize(
    ("on_disk", "typed"),
    [("a [v1] *?{x}", "a [v1] *?{x}"), ("e\u0301te\u0301", "\xe9t\xe9"), ("\xe9t\xe9", "e\u0301te\u0301")],
)
@pytest.mark.parametrize("dataset", ["custom", "logicvista"])
def test_paths_with_brackets_and_accents(prepare, source, dataset, on_disk, typed):
    row = {"id": "1", "image": f"{typed}.png", "question": "Which?", "answer": "A"}
    write(source / on_disk / "dataset.json", [row])
    write(source / f"images {on_disk}/{on_disk}.png", png())
    for _ in range(2):
        options = "--image-dir", source / f"images {typed}", "--overwrite"
        (rows,) = prepare(dataset, source / typed, *options, out=source / f"out {typed}").values()
        assert len(rows[0].images) == 1


def test_no_terminal_escape_is_printed_raw(prepare, source):
    name = "\x1b[2J\x9b\u202e"
    rows = [{"id": name, "question": "Why?", "answer": answer, name: "x"} for answer in ("", "1")]
    write(source / f"{name}.parquet", rows)
    write(source / f"{name}.txt", "unused")
    prepare("custom", source, "--column", "image=", "--skip-bad-rows", out=source / f"out{name}")
    for printed in (prepare.stdout, prepare.stderr):
        assert r"\x1b[2J\x9b\u202e" in printed and not {"\x1b", "\x9b", "\u202e"} & set(printed)
