"""The hub's clients are replaced by ones that serve local files."""

import atexit
import os
from fnmatch import fnmatch
from functools import partial
from io import BytesIO

import datasets
import huggingface_hub
import pytest
from PIL import Image

from tests.data_preprocess.files import BLUE, GEOMETRY, png, write


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def geometry():
    features = datasets.Features(
        images=datasets.Sequence(datasets.Image()), problem=datasets.Value("string"), answer=datasets.Value("string")
    )
    row = {"images": [Image.open(BytesIO(png(BLUE)))], "problem": "<image>Find x.", "answer": "3"}
    split = datasets.Dataset.from_list([row], features)
    return datasets.DatasetDict(train=split, validation=split, test=split)


def contents(splits):
    return {split: [(row.prompt, row.colours, row.answer) for row in rows] for split, rows in splits.items()}


EXPECTED = {split: [(f"<image>Find x. {GEOMETRY}", [BLUE], "3")] for split in ("train", "val", "test")}


@pytest.mark.parametrize(
    ("dataset", "given", "asked"),
    [("geometry3k", None, "hiyouga/geometry3k"), ("geometry3k", "me/copy", "me/copy"), ("custom", "me/own", "me/own")],
)
def test_a_hub_id_is_loaded_with_datasets(prepare, geometry, monkeypatch, dataset, given, asked):
    monkeypatch.setattr(datasets, "load_dataset", lambda name, config, cache_dir: {asked: geometry}[name])
    assert contents(prepare(dataset, given)) == EXPECTED


def test_a_saved_dataset_and_a_copy_of_the_repository_give_the_same_rows(prepare, geometry, source):
    geometry.save_to_disk(source / "saved")
    for name, split in geometry.items():
        split.to_parquet(source / f"copy/data/{name}-00000-of-00001.parquet")
    assert contents(prepare("geometry3k", source / "saved")) == EXPECTED
    assert contents(prepare("geometry3k", source / "copy")) == EXPECTED


def test_a_repository_of_plain_files_is_downloaded(prepare, source, monkeypatch):
    write(source / "39Krelease.parquet", [{"question": "Why?", "answer": "3", "image": ["images/a.png"]}])
    write(source / "images.zip", {"images/a.png": png(BLUE)})

    def download(name, repo_type, allow_patterns):
        assert (name, repo_type) == ("TIGER-Lab/ViRL39K", "dataset")
        assert all(any(fnmatch(file.name, pattern) for pattern in allow_patterns) for file in source.iterdir())
        return source

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    assert prepare("virl39k", None)["train"][0].colours == [BLUE]


def test_a_failed_download_gives_one_message_and_an_existing_split_prevents_it(prepare, tmp_path, monkeypatch):
    def offline(name, config, cache_dir):
        raise ConnectionError("No route.\nDetails")

    monkeypatch.setattr(datasets, "load_dataset", offline)
    message = prepare.error("geometry3k", None)
    assert "(No route)" in message and "--source" in message and message.count("\n") == 1
    write(tmp_path / "taken/val.parquet", b"")
    assert "val.parquet exists" in prepare.error("geometry3k", None, out=tmp_path / "taken")


def test_a_changed_repository_gives_its_new_rows_and_no_copy_stays(prepare, source, cache, monkeypatch):
    file, load, at_exit = source / "train.jsonl", datasets.load_dataset, []
    monkeypatch.setattr(atexit, "register", lambda *call, **options: at_exit.append(partial(*call, **options)))
    monkeypatch.setattr(datasets, "load_dataset", lambda name, config, **options: load(str(source), **options))
    for answer in ("1", "2"):
        os.utime(write(file, [{"question": "Why?", "answer": answer}]), (0, 0))
        assert prepare("custom", "me/own")["train"][0].answer == answer
    for call in at_exit:
        call()
    assert not list(cache.iterdir())


def test_a_saved_dataset_in_a_folder_with_brackets(prepare, geometry, source):
    geometry.save_to_disk(source / "saved")
    assert contents(prepare("geometry3k", (source / "saved").rename(source / "[v2] caf\xe9 *"))) == EXPECTED
