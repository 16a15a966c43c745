"""An interrupted report: how it goes on, and what its folder refuses."""

import shutil
import signal
import subprocess
import sys

import pytest

from tests.analysis.helpers import analyze, contents, interrupted
from tests.evaluation.helpers import prepared, questions, refusal, run, write_lines
from verl_pepo.analysis.folder import UNFINISHED
from verl_pepo.analysis.probe import Probe
from verl_pepo.analysis.report import tokens
from verl_pepo.sampling.transformers import Backend
from verl_pepo.storage import locked

# 35 responses in three batches, which end in the middle of a question. VPPO stores every kind of signal but VS.
OPTIONS = "--samples", 7, "--max-tokens", 5, "algorithm=vppo"
KILLED_WHILE_MEASURING = """
import os, sys
from verl_pepo.analysis.probe import Probe
from verl_pepo.cli import main
measure = Probe.measure
Probe.measure = lambda self, item, *rest: os.kill(os.getpid(), 9) if item.id == "q3" else measure(self, item, *rest)
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return prepared(tmp_path_factory.mktemp("data") / "test.parquet", questions(*"12345"))


@pytest.fixture(scope="module")
def unbroken(tiny, data, tmp_path_factory):
    run(*analyze(tiny(), data, out := tmp_path_factory.mktemp("unbroken"), *OPTIONS))
    return out


@pytest.fixture(scope="module")
def unfinished(tiny, data, tmp_path_factory):
    out = tmp_path_factory.mktemp("unfinished")
    interrupted(analyze(tiny(), data, out, *OPTIONS), Backend, "sample", after=1)
    return out


def test_it_goes_on_after_each_interruption_and_gives_the_same_files(tiny, data, unbroken, tmp_path):
    command = analyze(tiny(), data, tmp_path, *OPTIONS)
    interrupted(command, Backend, "sample", after=2)
    journal = tmp_path / UNFINISHED / "sampled.jsonl"
    journal.write_bytes(journal.read_bytes()[:-1])  # the second batch lacks only its line's end

    printed = interrupted(command, Probe, "measure", after=2)
    assert "sampling: resuming after 16 of 35 responses" in printed and "35/35" in printed and "14/35" in printed
    journal = tmp_path / UNFINISHED / "measured.jsonl"
    journal.write_bytes(journal.read_bytes()[:-40] + b"\0" * 39 + b"\n")  # as a power cut can leave it

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Backend, "sample", None)
        printed = interrupted(command, tokens, "flush_tree", after=0)
        assert "measuring: resuming after 13 of 35 responses" in printed
        assert not (tmp_path / "index.html").exists()
        patch.setattr(Probe, "measure", None)
        run(*command)
    assert contents(tmp_path) == contents(unbroken)
    assert not (tmp_path / UNFINISHED).exists()


@pytest.mark.slow
def test_it_goes_on_after_a_kill(tiny, data, unbroken, tmp_path, capsys):
    command = analyze(tiny(), data, tmp_path, *OPTIONS)
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_MEASURING, *map(str, command)], timeout=300)
    assert killed.returncode == -signal.SIGKILL
    run(*command)
    assert "measuring: resuming after 21 of 35 responses" in capsys.readouterr().err
    assert contents(tmp_path) == contents(unbroken)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--samples", 6], "samples was 7, now 6"),
        (["--limit", 2], "limit was not set, now 2"),
        (["--processor-kwargs", '{"max_pixels": 4000}'], "processor_kwargs"),
        (["algorithm=vgpo"], "method was vppo, now vgpo"),
        (["algorithm.pepo.first_layer=2"], "first_layer was 1, now 2"),
    ],
)
def test_other_settings_are_refused(change, message, tiny, data, unfinished):
    before = contents(unfinished)
    assert message in refusal(*analyze(tiny(), data, unfinished, *OPTIONS, *change))
    assert contents(unfinished) == before


def test_weights_and_data_are_known_by_their_content(tiny, data, unfinished, tmp_path):
    out = shutil.copytree(unfinished, tmp_path / "out")
    model, moved = shutil.copytree(tiny(), tmp_path / "model"), shutil.copy(data, tmp_path)
    assert "resuming after 16" in interrupted(analyze(model, moved, out, *OPTIONS), Backend, "sample", after=0)

    prepared(tmp_path / data.name, questions(*"54321"))
    assert "test.parquet has changed" in refusal(*analyze(model, moved, out, *OPTIONS))
    weights = model / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-4] + b"\1\2\3\4")
    assert "on other weights" in refusal(*analyze(model, data, out, *OPTIONS))


def test_saved_responses_must_stay_the_same(tiny, data, tmp_path):
    responses = [{"id": "q0", "response": "1"}, {"id": "q1", "response": "2"}]
    command = analyze(tiny(), data, tmp_path / "out", "--replies", write_lines(tmp_path / "saved.jsonl", responses))
    interrupted(command, Probe, "measure", after=1)
    write_lines(tmp_path / "saved.jsonl", [response | {"response": "other"} for response in responses])
    assert "saved.jsonl has changed" in refusal(*command)


def test_a_damaged_record_and_a_second_process_are_refused(tiny, data, unfinished, tmp_path):
    command = analyze(tiny(), data, out := shutil.copytree(unfinished, tmp_path / "out"), *OPTIONS)
    with locked(out):
        assert "Another run is writing" in refusal(*command)
    (out / UNFINISHED / "settings.json").write_text("{")
    assert "is damaged" in refusal(*command)


def test_a_finished_report_is_left_alone(tiny, data, unbroken):
    before = contents(unbroken)
    assert "holds a finished report" in refusal(*analyze(tiny(), data, unbroken, *OPTIONS))
    assert contents(unbroken) == before
