"""The runner of `make test-gpu` and `make benchmark-gpu`."""

import subprocess
import sys

import psutil
import pytest
import torch

from benchmarks import stages
from benchmarks.machine import Machine
from benchmarks.stages import checked


def passes(machine):
    yield checked("spare bytes", str(machine.spare), "any", True)


def raises(machine):
    yield checked("before", "1", "1", True)
    raise ValueError("a typing mistake")


def dies(machine):
    yield checked("before", "1", "1", True)
    psutil.Process().kill()


def test_a_stage_that_fails_keeps_its_figures_and_stops_no_other(tmp_path):
    named = {name: f"tests.test_stages:{name}" for name in ("raises", "dies", "passes")}
    rows = stages.run(Machine("cpu", "transformers", tmp_path, tmp_path), named, ["raises", "dies"], 300)
    assert [(stage, value, verdict) for stage, name, value, _, verdict in rows if name != "time"] == [
        ("raises", "1", "pass"),
        ("raises", "a typing mistake", "FAIL"),
        ("dies", "1", "pass"),
        ("dies", "exit code -9", "FAIL"),
        ("passes", "0", "pass"),
    ]
    assert "Traceback" in (tmp_path / "raises.log").read_text()


def test_a_stage_that_hangs_is_ended_and_fails_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--device", "cpu", "--out", str(tmp_path), "--timeout", "0.1"])
    monkeypatch.setattr(stages.signal, "signal", lambda *_: None)
    assert stages.main("trial", {"slow": "tests.test_stages:passes"}) == 1
    table = (tmp_path / "trial.md").read_text()
    assert "no end after" in table and table in capsys.readouterr().out


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_it_names_the_rehearsal():
    done = subprocess.run([sys.executable, "-m", "tests.acceptance"], capture_output=True, text=True, timeout=300)
    assert done.returncode == 2 and "make test-gpu DEVICE=cpu" in done.stderr and "Traceback" not in done.stderr
