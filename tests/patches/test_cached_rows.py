"""veRL's dataset with and without the patch `cached_rows`."""

import json
import os
import signal
import tempfile
from importlib import import_module

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from omegaconf import OmegaConf

from tests.evaluation.helpers import prepared, varied_questions
from tests.processes import RankFailed, isolated
from tests.videos import noise, video_rows


def _enter(cache, patched):
    import datasets

    datasets.config.HF_DATASETS_CACHE = cache
    if patched:
        import_module("verl")
        import_module("verl_pepo.workers.model_setup")


def _dataset(files, processor=None, max_samples=-1, **options):
    from verl.utils.dataset.rl_dataset import RLHFDataset

    config = OmegaConf.create({"filter_overlong_prompts": False, **options})
    return RLHFDataset(list(map(str, files)), processor and processor.tokenizer, config, processor, max_samples)


def _write(file, *questions):
    """Always with the same time."""
    rows = [{"prompt": [{"role": "user", "content": question}]} for question in questions]
    file.parent.mkdir(exist_ok=True)
    if file.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), file)
    else:
        file.write_text(json.dumps(rows) if file.suffix == ".json" else "\n".join(map(json.dumps, rows)))
    os.utime(file, (1, 1))
    return file


def _questions(dataset):
    return [dataset[at]["raw_prompt"][0]["content"] for at in range(len(dataset))]


def _stale_and_misnamed(folder, patched):
    _enter(folder / "cache", patched)
    versions = [_dataset([_write(folder / "train.parquet", question)]) for question in ("cats", "dogs")]
    _write(folder / "v1" / "train.parquet", "another")
    return list(map(_questions, [*versions, _dataset([_write(folder / "v[1]" / "train.parquet", "named")])]))


@pytest.mark.parametrize(
    ("patched", "read"), [(False, [["cats"], ["cats"], ["another"]]), (True, [["cats"], ["dogs"], ["named"]])]
)
def test_the_present_rows_of_the_named_file_are_read_and_no_copy_stays(patched, read, tmp_path):
    assert isolated(_stale_and_misnamed, tmp_path, patched) == read
    assert any((tmp_path / "cache").iterdir()) != patched


def _read(folder, *lists_of_files):
    _enter(folder / "cache", patched=True)
    return [_questions(_dataset(files)) for files in lists_of_files]


def test_any_name_works_in_any_format_and_a_pattern_is_still_one(tmp_path):
    names = ["données [a-z]/a.parquet", "what?/*.json", "a::b/#1 %20.jsonl"]
    files = [_write(tmp_path / name, name) for name in names]
    for shard in "12":
        _write(tmp_path / f"shard-{shard}.parquet", shard)
    assert isolated(_read, tmp_path, files, [tmp_path / "shard-*.parquet"]) == [names, ["1", "2"]]


def _killed_while_copying(folder):
    _enter(folder / "cache", patched=True)
    pa.RecordBatchStreamWriter.write_table = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    _dataset([_write(folder / "train.parquet", "cats")])


def test_a_kill_leaves_no_copy(tmp_path):
    with pytest.raises(RankFailed, match="killed"):
        isolated(_killed_while_copying, tmp_path)
    assert not any((tmp_path / "cache").iterdir())


def _bytes_held(folder):
    _enter(folder / "cache", patched=True)
    file, before = _write(folder / "train.parquet", *(f"{at:010000}" for at in range(1000))), pa.total_allocated_bytes()
    dataset = _dataset([file, file], max_samples=1500, shuffle=True)
    return len(dataset), pa.total_allocated_bytes() - before


def test_the_rows_stay_on_disk(tmp_path):
    count, held = isolated(_bytes_held, tmp_path)
    assert count == 1500 and held < 1_000_000  # of 20 MB


def _drawn(folder, model, files, patched):
    from verl_pepo.models import load_processor

    _enter(folder / "cache", patched)
    options = {"shuffle": True, "seed": 3, "filter_overlong_prompts": True, "max_prompt_length": 60}
    found = [list(_dataset(files).dataframe)]
    for workers in (1, 2) if patched else (None, None):
        rows = _dataset(files[:1] * 3, load_processor(model), 7, filter_overlong_prompts_workers=workers, **options)
        found.append(list(rows.dataframe))
    return found


def test_a_resumed_run_gets_the_rows_that_it_had(tiny, tmp_path):
    files = [prepared(tmp_path / "a.parquet", varied_questions()), prepared(tmp_path / "b.parquet", video_rows())]
    before, after = (isolated(_drawn, tmp_path, str(tiny()), files, patched) for patched in (False, True))
    assert before == after and len(after[0]) == 7 and 0 < len(after[1]) < 7


def _with_a_full_disk(folder):
    _enter(folder / "cache", patched=True)
    tempfile.TemporaryFile = lambda dir: open("/dev/full", "wb")  # noqa: SIM115
    _dataset([_write(folder / "train.parquet", "cats" * 10_000)])


def test_a_full_disk_is_named(tmp_path):
    with pytest.raises(RankFailed, match=r"UserError: .*cache has no room for a working copy of .*train.parquet"):
        isolated(_with_a_full_disk, tmp_path)


def _image_column(folder):
    import datasets

    _enter(folder / "cache", patched=True)
    features = datasets.Features({"images": datasets.List(datasets.Image()), "note": datasets.Value("large_string")})
    rows = datasets.Dataset.from_dict({"images": [[noise(0)], []], "note": ["a", None]}, features)
    rows.to_parquet(file := folder / "train.parquet")
    return [([image.tobytes() for image in row["images"]], row["note"]) for row in _dataset([file]).dataframe]


def test_a_file_that_datasets_wrote_still_gives_decoded_images(tmp_path):
    assert isolated(_image_column, tmp_path) == [([noise(0).tobytes()], "a"), ([], None)]
