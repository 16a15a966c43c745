"""The methods that add a pass, a loss term or a response of their own, a Ray run each."""

import json
import math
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
from tests.published import SMOLVLM, download
from tests.runs import checks
from tests.runs.launcher import ROOT, environment, launch, train
from tests.tiny_models import load
from verl_pepo.checkpoints.run_folder import read_metrics
from verl_pepo.cli import main

ROLLOUT, MICRO_BATCH = "actor_rollout_ref.rollout", "actor_rollout_ref.actor.ppo_micro_batch_size_per_gpu=4"
RIVALS = ("tor", "pgpo", "vepo", "dvrp", "noisy_rollout")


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


def signal(rows, column):
    return [row[column].tolist() for row in rows]


def want_tor(rows):
    needs = [(row["removed_log_probs"] - row["old_log_probs"]).abs().tolist() for row in rows if row["pixels"]]
    return reference.tor_weights(signal(rows, "truncated_entropy"), needs)


def want_pgpo(rows):
    ratios = [(row["hidden_log_probs"] - row["old_log_probs"]).double() for row in rows if row["pixels"]]
    return [reference.pgpo_weights(reference.k3(each).tolist()) for each in ratios]


def want_vepo(rows):
    rows = [row for row in rows if row["pixels"]]
    changes = [(row["pixelnoise_entropy"] - row["entropy"]).abs().tolist() for row in rows]
    kept = list(map(reference.vepo_kept, signal(rows, "pixelnoise_divergence"), changes, signal(rows, "entropy")))
    return [[each * sum(map(len, kept)) / sum(map(sum, kept)) for each in row] for row in kept]


def want_vgpo(rows):
    rows = [row for row in rows if row["pixels"]]
    return reference.vgpo_weights(signal(rows, "visual_similarity"), [row["group"] for row in rows])


WEIGHTS = {"tor": want_tor, "pgpo": want_pgpo, "vepo": want_vepo, "vgpo": want_vgpo}


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_update_gets_the_methods_advantages(name, tiny, tmp_path):
    options = "algorithm.mask_truncated=false", "trainer.total_training_steps=2", MICRO_BATCH
    run = train(tmp_path, tiny(), f"algorithm={name}", *options)

    checks.assert_trains_with_the_rollout_in_step(run)
    rows = sorted(run.batch(2), key=lambda row: not row["pixels"])
    weights = WEIGHTS[name](rows)
    weights += [[1.0] * len(row["responses"]) for row in rows[len(weights) :]]
    differences = [
        (row["advantages"] - torch.tensor(own) * checks.group_advantage(row, rows)).abs()
        for row, own in zip(rows, weights, strict=True)
    ]
    # The first tokens of a group's responses have one entropy, and ToR breaks such a tie at random.
    assert (torch.cat(differences) > 2e-3).sum() <= (3 if name == "tor" else 0)


@pytest.mark.parametrize(("name", "coefficient"), [("papo_grpo", 0.02), ("dvrp", 0.01)])
def test_the_loss_gets_the_methods_terms(name, coefficient, tiny, tmp_path):
    run = train(tmp_path, tiny(), f"algorithm={name}", "trainer.total_training_steps=2")

    checks.assert_trains_with_the_rollout_in_step(run)
    rows, metrics = run.batch(1), run.steps[1]

    def divergence(column):
        return float(reference.k3(torch.cat([row[column] - row["old_log_probs"] for row in rows]).double()).mean())

    assert metrics["actor/loss_terms/perception"] == pytest.approx(-coefficient * divergence("masked_log_probs"), 0.01)
    if name == "dvrp":
        assert metrics["actor/loss_terms/robustness"] == pytest.approx(0.01 * divergence("noised_log_probs"), 0.01)
        assert run.series("dvrp/noise_level") == [250, 3]


def sampled_from_another_view(row):
    """The rollout keeps the placeholder tokens out of its distribution, which raises every log-prob alike."""
    gaps = row["rollout_log_probs"] - row["old_log_probs"]
    return bool(gaps.min() < 0 or gaps.max() > 0.015)


@pytest.mark.parametrize("rollout", ["transformers", pytest.param("vllm", marks=pytest.mark.vllm)])
def test_noisy_rollout_samples_half_of_a_group_from_noise_and_scores_it_on_the_clean_image(rollout, tiny, tmp_path):
    options = f"{ROLLOUT}.calculate_log_probs=true", f"{ROLLOUT}.name={rollout}", "trainer.log_similarity=true"
    run = train(tmp_path, tiny(), "algorithm=noisy_rollout", *options)

    checks.assert_first_signals_are_plain(run, tiny())
    assert run.series("noisy_rollout/noise_level") == [499, 250, 0]
    for row in (rows := run.batch(1)):
        assert sampled_from_another_view(row) == (bool(row["pixels"]) and row["number"] >= 2)
        assert row["advantages"].tolist() == pytest.approx(
            [checks.group_advantage(row, rows)] * len(row["responses"]), abs=1e-4
        )


@pytest.mark.slow
def test_noisy_rollout_resumes_under_the_asynchronous_trainer(tiny, tmp_path):
    options = "algorithm=noisy_rollout", "trainer.v1.trainer_mode=pepo_colocate_async"
    train(tmp_path, tiny(), *options, "trainer.total_training_steps=2")
    run = train(tmp_path, tiny(), *options, "trainer.total_training_steps=4")
    assert "Resuming after step 2" in run.log and all(norm > 0 for norm in run.series("actor/grad_norm"))


SWAPPING = """
from verl_pepo.methods import Divergence, Method, Removed, Swapped

class Swapping(Method):
    def signals(self):
        return [Divergence(view=Swapped())]

    def weights(self, step):
        return step.matching("^.") + step[Divergence(view=Swapped())]

    def rollout_views(self, n):
        return [None, None, Swapped(), Removed()]
"""


def test_a_users_method_swaps_images_reads_text_and_changes_rollouts(tiny, tmp_path):
    (file := tmp_path / "swapping.py").write_text(SWAPPING)
    run = train(
        tmp_path, tiny(), f"algorithm.method={file}", "trainer.total_training_steps=1", "trainer.n_gpus_per_node=2"
    )

    for row in (rows := run.batch(1)):
        assert sampled_from_another_view(row) == (bool(row["pixels"]) and row["number"] >= 2)
        assert (row["swapped_divergence"].max() > 1e-5) == bool(row["pixels"])
        if advantage := checks.group_advantage(row, rows):
            is_first = (row["advantages"] / advantage - row["swapped_divergence"]).round()
            assert is_first[0] == 1 and not is_first[4:].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_learns_the_demo(name, tmp_path):
    launch(tmp_path / "run", ["-m", "verl_pepo", "demo", "--out", tmp_path / "run", f"algorithm={name}"])
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    print(name, summary)
    assert summary["accuracy_after"] > summary["accuracy_before"] + 0.2


@pytest.mark.slow
@pytest.mark.pretrained
@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_trains_smolvlm(name, tmp_path):
    options = "model=smolvlm_256m", "trainer.total_training_steps=2", "data.train_batch_size=2", MICRO_BATCH
    options += "algorithm.mask_truncated=false", "actor_rollout_ref.actor.optim.lr=1e-5", "trainer.save_freq=-1"
    run = train(tmp_path, download(SMOLVLM), f"algorithm={name}", *options, "trainer.test_freq=-1", images=(1, 1, 1, 1))
    assert len(norms := run.series("actor/grad_norm")) == 2 and all(0 < norm < math.inf for norm in norms)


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
