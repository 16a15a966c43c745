"""One run of PEPO through Ray on two ranks, with rows that have images and rows that have none."""

import json

import pytest
import torch

from tests.runs import checks
from tests.runs.launcher import train
from tests.tiny_models import load


@pytest.fixture(scope="module")
def run(tiny, tmp_path_factory):
    options = "algorithm=pepo_grpo", "trainer.n_gpus_per_node=2", "trainer.shaded_replies_freq=2"
    return train(tmp_path_factory.mktemp("pepo"), tiny(), *options)


def test_the_signals_at_the_driver_equal_a_plain_forward(run, tiny):
    assert {bool(row["pixels"]) for row in run.batch(1)} == {True, False}
    checks.assert_first_signals_are_plain(run, tiny())


@pytest.mark.parametrize("step", [1, 2, 3])
def test_the_update_gets_the_papers_advantages(run, step):
    checks.assert_advantages_follow_the_paper(run, step, strength=step / 3)


def test_the_rollout_follows_the_actor_and_the_reference_does_not(run):
    checks.assert_trains_with_the_rollout_in_step(run)
    first, *later = run.series("actor/kl_loss")
    assert first < 1e-8 and min(later) > 1e-4


def test_the_metrics(run):
    assert run.series("pepo/lambda") == pytest.approx([1 / 3, 2 / 3, 1])
    rows, metrics = run.batch(2), run.steps[2]
    with_image = torch.cat([row["visual_similarity"] for row in rows if row["pixels"]])
    assert metrics["pepo/vs_mean"] == pytest.approx(float(with_image.mean()), abs=1e-6)
    assert metrics["pepo/text_only_fraction"] == 0.25
    assert metrics["pepo/weight_p05"] < 1 < metrics["pepo/weight_p95"]
    assert metrics["timing_s/pepo_weights"] > metrics["timing_s/pepo_similarity"] > 0
    assert metrics["reward/acc"] == pytest.approx(metrics["critic/score/mean"])
    assert "val-core/generated/acc/mean@1" in run.steps[3]


def test_shaded_replies_are_saved_every_second_step_and_at_the_end(run):
    assert sorted(page.name for page in (run.folder / "shaded_replies").iterdir()) == ["step_2.html", "step_3.html"]
    checks.assert_the_page_shows_the_update(run, 2)


def test_the_checkpoint_has_a_trained_decoder_and_the_original_tower(run, tiny):
    files = sorted((run.folder / "global_step_3" / "actor").glob("model_world_size_2_rank_*.pt"))
    shards = [torch.load(file, weights_only=False) for file in files]
    for name, original in load(tiny())[0].state_dict().items():
        trained = torch.cat([shard[name].to_local() for shard in shards])
        assert torch.equal(trained, original) == ("visual" in name), name


def test_the_run_records_its_config(run):
    record = json.loads((run.folder / "run.json").read_text())
    assert (record["format_version"], record["versions"]["verl"]) == (1, "0.9.1")
    assert record["config"]["algorithm"]["adv_estimator"] == "pepo_grpo"


def test_the_run_keeps_to_loopback_and_leaves_no_process(run):
    assert not run.left_behind
    assert run.addresses == {"127.0.0.1"}


def test_the_terminal_has_a_line_a_step_and_ends_with_the_next_commands(run):
    lines = run.log.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("step ")] == ["1/3", "2/3", "3/3"]
    epochs, cut_off = (line for line in lines if line.startswith("warning: "))
    assert "takes 3 epochs" in epochs and "responses were cut off at data.max_response_length=8" in cut_off
    assert [line.split()[1] for line in lines[-3:]] == ["export", "eval", "analyze"] and len(lines) < 13
    assert lines[1] == f"Validating on {run.folder.with_name('data') / 'test.parquet'}"
    assert "timing_s/step" in (run.folder / "train.log").read_text()
