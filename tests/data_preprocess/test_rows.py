import pyarrow.parquet as pq
import pytest

from tests.data_preprocess.files import as_version_1, png, write
from verl_pepo.data_preprocess.output import MANIFEST
from verl_pepo.data_preprocess.rows import Row, write_rows
from verl_pepo.errors import UserError
from verl_pepo.evaluation.questions import read_items


def test_the_format_is_unchanged(tmp_path):
    row = Row("q7", "<image>Which?", [png()], "B", {"choices": ["x", "y"]}, system="Be brief.")
    assert write_rows([row], "mine", tmp_path / "rows.parquet") == 1
    table = pq.ParquetFile(tmp_path / "rows.parquet").read()
    assert table.schema.metadata[b"verl_pepo_format_version"] == b"2"
    (stored,) = table.to_pylist()
    assert [list(image) for image in stored.pop("images")] == [["bytes"]]
    assert stored == {
        "data_source": "mine",
        "prompt": [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "<image>Which?"}],
        "reward_model": {"style": "rule", "ground_truth": "B"},
        "extra_info": {"index": 0, "id": "q7", "details": '{"choices": ["x", "y"]}'},
        "videos": [],
    }


def test_version_1_is_read_as_the_same_rows(prepare, source):
    write_rows([Row("q7", "<image>Which?", [png()], "B", {"choices": ["x", "y"]})], "custom", source / "new.parquet")
    as_version_1(source / "new.parquet", source / "old.parquet")
    old, new = (next(read_items(source / name, "custom")) for name in ("old.parquet", "new.parquet"))
    assert (old.id, old.answer, old.details, old.digests()) == (new.id, new.answer, new.details, new.digests())
    assert prepare("custom", source / "old.parquet") == prepare("custom", source / "new.parquet")


def test_a_split_of_version_1_is_searched_for_training_rows(prepare, source, tmp_path):
    table = write(source / "rows.jsonl", [{"question": "Why?", "answer": "1"}])
    prepare("custom", table)
    (out := tmp_path / "earlier").mkdir()
    as_version_1(prepare.out / "train.parquet", out / "val.parquet")
    (out / MANIFEST).write_text('{"format_version": 1, "splits": {"files": []}}')
    prepare("custom", table, out=out)
    assert "1 row(s) of train also occur in val" in prepare.stdout


def test_rows_reach_the_disk_while_later_ones_are_still_unread(tmp_path):
    path, sizes = tmp_path / "rows.parquet", set()

    def rows():
        for number in range(300):
            sizes.add(path.stat().st_size)
            yield Row(str(number), "Why?", [], "1")

    write_rows(rows(), "mine", path)
    assert len(sizes) >= 4
    assert [info["index"] for info in pq.ParquetFile(path).read()["extra_info"].to_pylist()] == list(range(300))


@pytest.mark.parametrize(
    ("prompt", "images", "answer", "cause"),
    [
        ("x" * 100_001, 0, "1", "100,001 prompt characters"),
        ("Why?", 0, "x" * 10_001, "10,001 answer characters"),
        ("<image>" * 65, 65, "1", "65 images"),
        ("Why?", 0, " ", "answer is empty"),
        ("Why?", 1, "1", r"0 <image> marker\(s\) for 1"),
        ("<image>What does <video> do?", 1, "1", "placeholder"),
        ("Why \ud83d?", 0, "1", "half of a character"),
    ],
    ids=range(7),
)
def test_a_row_that_would_stop_training_is_refused(tmp_path, prompt, images, answer, cause):
    with pytest.raises(UserError, match=f"Row q7: .*{cause}"):
        write_rows([Row("q7", prompt, [png()] * images, answer)], "mine", tmp_path / "rows.parquet")
