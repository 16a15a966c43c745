"""The methods that add a pass, a loss term or a response of their own, a Ray run each."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.methods import reference
from tests.runs import checks
from tests.runs.launcher import ROOT, environment, train
from tests.tiny_models import load
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.cli import main


def test_the_example_trains_from_outside_the_checkout(tiny, tmp_path):
    file = shutil.copy(ROOT / "examples" / "picture_gain.py", tmp_path)
    options = "algorithm.options.temperature=0.1", "trainer.shaded_replies_freq=2", "trainer.total_training_steps=2"
    run = train(tmp_path, tiny(), f"algorithm.method={file}", *options)

    checks.assert_trains_with_the_rollout_in_step(run)
    checks.assert_the_page_shows_the_update(run, 2)
    rows = run.batch(2)
    gains = [row["old_log_probs"] - row["masked_log_probs"] for row in rows]
    assert run.steps[2]["picture_gain/mean"] == pytest.approx(float(torch.cat(gains).mean()), abs=1e-6)
    for row, gain in zip(rows, gains, strict=True):
        assert (gain.abs().max() > 1e-3) == bool(row["pixels"])
        want = len(gain) * (gain / 0.1).softmax(0) * checks.group_advantage(row, rows)
        assert_close(row["advantages"], want, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_fault_in_a_loss_term_on_the_actor_names_the_file(tiny, tmp_path):
    (tmp_path / "late.py").write_text(
        "from verl_pepo.methods import Method\n"
        "class Late(Method):\n"
        "    def loss(self, log_probs, signals):\n"
        "        return {'root': (log_probs + 2).sqrt()}\n"
    )
    run = train(tmp_path, tiny(), f"algorithm.method={tmp_path / 'late.py'}", succeeds=False)
    assert run.error.startswith(f"error: {tmp_path}/late.py, in loss(): the term 'root' is NaN") and not run.left_behind


@pytest.mark.slow
def test_vppo_on_two_ranks_trains_on_accuracy_alone(tiny, tmp_path):
    options = "trainer.n_gpus_per_node=2", "reward.custom_reward_function.name=with_format"
    run = train(tmp_path, tiny(), "algorithm=vppo", *options)

    checks.assert_trains_with_the_rollout_in_step(run)
    assert run.series("critic/score/mean") == pytest.approx(run.series("reward/acc"))
    rows = run.batch(2)
    with_image = [row for row in rows if row["pixels"]]
    dependences = [
        reference.k3((row["masked_log_probs"] - row["old_log_probs"]).double()).tolist() for row in with_image
    ]
    for row, weights in zip(with_image, reference.vppo_weights(dependences), strict=True):
        assert_close(row["advantages"], torch.tensor(weights) * checks.group_advantage(row, rows), atol=1e-3, rtol=1e-3)
    penalty = -0.06 * torch.cat([row["old_log_probs"] for row in rows]).mean()
    assert run.steps[2]["actor/loss_terms/entropy"] == pytest.approx(float(penalty), abs=1e-4)


@pytest.mark.slow
def test_sft_trains_resumes_and_exports_with_its_tower_frozen(tiny, tmp_path):
    options = "algorithm=sft", "actor_rollout_ref.rollout.n=1", "trainer.log_similarity=true"
    train(tmp_path, tiny(), *options, "trainer.total_training_steps=2")
    run = train(tmp_path, tiny(), *options, "trainer.total_training_steps=4")

    model, processor = load(tiny())
    rows, losses = run.batch(1), run.series("actor/loss")
    assert {processor.decode(row["responses"]) for row in rows} == {"1<|im_end|>"}
    checks.assert_first_signals_are_plain(run, tiny())
    assert losses[0] == pytest.approx(-float(torch.cat([row["old_log_probs"] for row in rows]).mean()), abs=1e-4)
    assert len(losses) == 4 and losses[-1] < losses[0] - 0.5 and "Resuming after step 2" in run.log
    assert "val-core/generated/acc/mean@1" in run.steps[4]
    assert main(["export", str(run.folder), "--out", str(tmp_path / "export")]) == 0
    trained = load(tmp_path / "export")[0].state_dict()
    assert all(torch.equal(trained[name], value) == ("visual" in name) for name, value in model.state_dict().items())


@pytest.mark.slow
def test_the_manuals_page_to_the_letter(tmp_path):
    page = (ROOT / "docs" / "writing-a-method.md").read_text()
    code, commands = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("python", "bash"))
    (tmp_path / "focus.py").write_text(code)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=environment(PATH=path), check=True, timeout=900)

    assert json.loads((tmp_path / "runs/focus/summary.json").read_text())["accuracy_after"] > 0.9
    assert read_metrics(tmp_path / "runs/focus")[1]["method/weight_max"] > 1
    assert "focus.py, strength=0.3" in (tmp_path / "reports/focus/index.html").read_text()
