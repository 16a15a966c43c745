"""The commands of docs/tutorial.md's numbered steps, straight from the page. `pytest -s` shows what they print."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.published import SMOLVLM, download
from tests.runs.launcher import ROOT, environment
from verl_pepo.checkpoints.run_folder import read_metrics

pytestmark = pytest.mark.slow


def outlines(text):
    """The lines without their numbers and padding."""
    return {re.sub(r"[-+ ]|[\d.]*\d", "", line) for line in text.splitlines()}


def follow(folder, changes=None):
    """Runs each step in `folder`, after the `changes` to the page. It must print what the page shows."""
    page = (ROOT / "docs" / "tutorial.md").read_text()
    for old, new in (changes or {}).items():
        assert old in page
        page = page.replace(old, new)
    shutil.copy(ROOT / "examples" / "draw_circles.py", folder)
    variables = environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}", VERL_USE_EXTERNAL_MODULES="")
    del variables["OMP_NUM_THREADS"]  # a reader has all the cores
    for title, step in re.findall(r"^## (\d\. .*?)\n(.*?)(?=^## )", page, re.DOTALL | re.MULTILINE):
        (commands,) = re.findall(r"```bash\n(.*?)```", step, re.DOTALL)
        started = time.monotonic()
        done = subprocess.run(
            ["sh", "-ec", commands], cwd=folder, env=variables, capture_output=True, text=True, timeout=3600
        )
        print(f"\n{title}: {time.monotonic() - started:.0f} s\n{done.stderr}{done.stdout}")
        assert done.returncode == 0, title
        (shown,) = re.findall(r"```text\n(.*?)```", step, re.DOTALL)
        if title.startswith(("1", "2")):
            assert done.stdout == shown
        else:  # the figures depend on the model and on the processor's rounding
            assert outlines(shown) - {"..."} <= outlines(done.stdout + done.stderr)
    assert all((folder / "reports" / name / "index.html").is_file() for name in ("tokens", "curves"))


def result(folder, name):
    return json.loads((folder / "evals" / name / "eval.json").read_text())["benchmarks"]["custom-test"]["result"]


def test_its_commands_work_with_a_tiny_model(tiny, tmp_path):
    model = str(tiny("idefics3"))
    changes = {
        SMOLVLM: model,
        "model=smolvlm_256m": f"model=smolvlm_256m actor_rollout_ref.model.path={model}",
        "total_training_steps=24": "total_training_steps=2",
    }
    follow(tmp_path, changes)
    assert sorted(read_metrics(tmp_path / "runs/mine")) == [1, 2]
    assert result(tmp_path, "before")["questions"] == result(tmp_path, "after")["questions"] == 48


@pytest.mark.pretrained
def test_it_reaches_a_better_model(tmp_path):
    download(SMOLVLM)
    follow(tmp_path)
    assert result(tmp_path, "after")["accuracy"] > result(tmp_path, "before")["accuracy"] + 10
