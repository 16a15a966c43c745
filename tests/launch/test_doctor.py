import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import torch

from verl_pepo.cli import main
from verl_pepo.launch.doctor import _WRITTEN_FOR
from verl_pepo.versions import VERL_VERSION


def test_this_machine_can_train_on_the_cpu(capsys, monkeypatch):
    monkeypatch.setattr("verl_pepo.launch.doctor._SHARED_GB", {"cpu": 0})
    assert main(["doctor", "--hardware", "cpu"]) == 0
    assert "veRL has PEPO's trainer" in capsys.readouterr().out


def test_it_prints_only_its_findings(monkeypatch):
    monkeypatch.delenv("VERL_PLATFORM")
    done = subprocess.run([sys.executable, "-m", "verl_pepo", "doctor"], capture_output=True, text=True, timeout=300)
    assert "veRL has PEPO's trainer" in done.stdout and "WARNING" not in done.stdout + done.stderr


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_each_failure_has_its_remedy(capsys, monkeypatch):
    monkeypatch.setattr("verl_pepo.versions.version", lambda name: "0.1")
    monkeypatch.setattr("verl_pepo.launch.doctor.find_spec", lambda name: None)  # `make test-all` installs vLLM
    monkeypatch.setattr("verl_pepo.launch.doctor._MEGATRON_MODULES", {"absent": "megatron-core"})
    assert main(["doctor", "--hardware", "megatron"]) == 2
    report = capsys.readouterr().out
    assert all(
        remedy in report
        for remedy in ("pip install verl==0.9.1", "make install-gpu", "make install-megatron", "--gpus", "driver 580")
    )


def test_the_versions_that_it_asks_for_are_the_pinned_ones():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    pins = {line.partition("[")[0].partition("==")[0]: line.partition("==")[2] for line in project["dependencies"]}
    assert {"verl": VERL_VERSION, **_WRITTEN_FOR}.items() <= pins.items()
