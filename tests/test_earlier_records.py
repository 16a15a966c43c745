"""Records that earlier releases wrote. Never rewrite stored/records.tar.xz; add an archive for a later release.

For each release it has resolved configs, and an evaluation of two of three questions by the run in runs/stored/. For
d034306 it also has an unfinished report on that run.
"""

import json
import tarfile
from dataclasses import replace
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from tests.evaluation.helpers import prepared, questions, read_lines, refusal, run, table
from verl_pepo.checkpoints.run_origin import counted_settings
from verl_pepo.launch.config import load_config
from verl_pepo.origin import Origin
from verl_pepo.sampling.transformers import Backend

ARCHIVES = [Path(__file__).parent / name for name in ("stored/records.tar.xz", "runs/stored/format-1.tar.xz")]
RELEASES = "87ded94", "d034306"


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file in ARCHIVES:
        with tarfile.open(file) as archive:
            archive.extractall(filter="data")


@pytest.mark.parametrize("release", RELEASES)
def test_a_recipe_has_the_settings_with_which_it_was_stored(release):
    for override, stored in json.loads(Path(release, "configs.json").read_text()).items():
        present = OmegaConf.to_container(load_config([override]))
        assert Origin(counted_settings(present)).changes_since(Origin(counted_settings(stored))) == {}, override


@pytest.mark.parametrize("release", RELEASES)
def test_an_evaluation_goes_on_under_the_limit_that_it_began_with(release, monkeypatch):
    limits, sample = [], Backend.sample

    def briefly(self, requests, protocol):
        limits.append(protocol.max_tokens)
        return sample(self, requests, replace(protocol, max_tokens=2))

    monkeypatch.setattr(Backend, "sample", briefly)
    command = "eval", "run", "--benchmark", "custom", "--data", f"{release}/test.parquet", "--out", f"{release}/eval"
    before = read_lines(file := Path(release, "eval/custom-test.jsonl"))
    assert "is not that of" in refusal(*command, "--data", prepared(Path("other.parquet"), questions(*"012")))
    for _ in range(2):
        assert table(run(*command))["custom-test"][:2] == ["3", "3"]
    assert limits == [1024] and [row["response"] for row in read_lines(file)[:2]] == [row["response"] for row in before]


def test_evaluations_are_compared_by_their_data_and_their_processor_options():
    folders = [Path(release, "eval") for release in RELEASES]
    assert table(run("compare", *folders))["custom-test"][2] == "+0.00"
    stored = (record := folders[1] / "eval.json").read_text()
    record.write_text(stored.replace('"processor_kwargs": {}', '"processor_kwargs": {"max_pixels": 4000}'))
    assert "saw images differently" in refusal("compare", *folders)
    record.write_text(stored.replace('"data_fingerprint": "', '"data_fingerprint": "0'))
    assert "different images or prompts" in refusal("compare", *folders)


def test_an_unfinished_report_goes_on(monkeypatch):
    monkeypatch.setattr(Backend, "sample", None)
    run("analyze", "--model", "run", "--data", "d034306/test.parquet", "--out", "d034306/report", "--samples", 2)
    assert Path("d034306/report/index.html").is_file()
