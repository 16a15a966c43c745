"""The other algorithms, families and placements, a Ray run each."""

import math

import pytest
import torch

from tests.runs import checks
from tests.runs.launcher import train
from tests.workers.actor_step import ACTOR, MODEL, PACKED

pytestmark = pytest.mark.slow


def test_pepo_dapo_on_internvl_with_lora_on_two_ranks(tiny, tmp_path):
    lora = f"{MODEL}.lora_rank=4", f"{MODEL}.lora.merge=True"
    options = "data.max_response_length=150", "trainer.n_gpus_per_node=2"
    run = train(tmp_path, tiny("internvl"), "model=internvl3_2b", "algorithm=pepo_dapo", *lora, *options)

    checks.assert_first_signals_are_plain(run, tiny("internvl"))
    checks.assert_advantages_follow_the_paper(run, step=3, strength=1)
    checks.assert_trains_with_the_rollout_in_step(run)
    assert run.series("dapo/resamples") == [0, 0, 0]
    rows = run.batch(1)
    cut = [row for row in rows if len(row["responses"]) == 150]
    assert 0 < len(cut) < len(rows)
    assert all(bool(row["response_mask"].any()) == (len(row["responses"]) < 150) for row in rows)
    assert run.steps[1]["dapo/truncated_fraction"] == len(cut) / len(rows)


def test_high_entropy_on_qwen3_vl_packed_with_a_batch_of_one(tiny, tmp_path):
    options = "data.train_batch_size=1", "data.shuffle=False", "actor_rollout_ref.rollout.n=8"
    run = train(
        tmp_path, tiny("qwen3_vl"), "algorithm=high_entropy", *PACKED, *options, "trainer.shaded_replies_freq=9"
    )

    checks.assert_the_page_shows_the_update(run, 3)
    assert ["pepo/vs_mean" in metrics for metrics in run.steps.values()] == [False, False, True]
    checks.assert_trains_with_the_rollout_in_step(run)
    entropy, advantages = (torch.cat([row[name] for row in run.batch(1)]) for name in ("entropy", "advantages"))
    threshold = entropy.sort(descending=True).values[round(0.2 * len(entropy)) - 1]
    assert advantages[entropy >= threshold].any() and not advantages[entropy < threshold].any()


def test_dapo_logs_vs_and_goes_on_under_a_constant_reward(tiny, tmp_path):
    options = "reward.custom_reward_function.name=constant", "trainer.log_similarity=true"
    run = train(tmp_path, tiny(), "algorithm=dapo", *options)

    checks.assert_first_signals_are_plain(run, tiny())
    with_image = torch.cat([row["visual_similarity"] for row in run.batch(1) if row["pixels"]])
    assert run.series("pepo/vs_mean")[0] == pytest.approx(float(with_image.mean()), abs=1e-6)
    assert run.series("dapo/resamples") == [3, 3, 3]
    assert "after 3 resample(s), only 0 of 4 groups" in run.log
    assert all(map(math.isfinite, run.series("actor/grad_norm")))
    assert run.series("actor/lr")[-1] == pytest.approx(0)


def test_grpo_with_one_token_responses_and_a_trained_tower(tiny, tmp_path):
    options = "data.max_response_length=1", f"{ACTOR}.freeze_vision_tower=False"
    run = train(tmp_path, tiny("qwen3_vl"), "algorithm=grpo", *options)

    checks.assert_trains_with_the_rollout_in_step(run)
    rows = run.batch(1)
    assert not any("visual_similarity" in row for row in rows)
    assert [float(row["advantages"]) for row in rows] == pytest.approx(
        [checks.group_advantage(row, rows) for row in rows], abs=1e-4
    )


def test_pepo_dapo_under_the_asynchronous_trainer(tiny, tmp_path):
    options = "trainer.v1.trainer_mode=pepo_colocate_async", "algorithm.mask_truncated=False"
    run = train(tmp_path, tiny(), "algorithm=pepo_dapo", *options)

    checks.assert_first_signals_are_plain(run, tiny())
    checks.assert_advantages_follow_the_paper(run, step=3, strength=1)
    assert run.series("dapo/resamples") == [0, 0, 0]
    assert max(run.series("training/off_policy/trajectory_staleness/max")) > 0


def test_the_reference_in_a_worker_group_of_its_own(tiny, tmp_path):
    titles = []
    note = {"once": "batch_1.pt", "then": lambda processes: titles.extend(each.cmdline()[0] for each in processes)}
    one_group_at_a_time = "actor_rollout_ref.rollout.max_num_seqs=4", "data.max_response_length=96"
    run = train(tmp_path, tiny(), "trainer.ref_gpus_per_node=1", *one_group_at_a_time, **note)

    assert sum(title.startswith("ray::WorkerDict") for title in titles) == 2
    checks.assert_trains_with_the_rollout_in_step(run)
    first, *later = run.series("actor/kl_loss")
    assert first < 1e-8 and min(later) > 1e-4
    assert max(run.series("perf/early_reference_fraction")) > 0


def test_two_ranks_skip_the_groups_without_advantage(tiny, tmp_path):
    (reward := tmp_path / "reward.py").write_text(
        "def checksum(solution_str, extra_info, **_):\n"
        "    return float(sum(map(ord, solution_str)) % 7) if extra_info['index'] == 0 else 1.0\n"
    )
    options = "trainer.n_gpus_per_node=2", "actor_rollout_ref.actor.use_kl_loss=false"
    run = train(tmp_path, tiny(), *options, f"reward.custom_reward_function.path={reward}")

    assert min(run.series("actor/skipped_response_fraction")) >= 0.75
    checks.assert_first_signals_are_plain(run, tiny())
    checks.assert_advantages_follow_the_paper(run, step=3, strength=1)
    checks.assert_trains_with_the_rollout_in_step(run)


@pytest.mark.parametrize("rollout", ["transformers", pytest.param("vllm", marks=pytest.mark.vllm)])
@pytest.mark.parametrize("family", ["qwen2_vl", "idefics3", "smolvlm", "gemma3", "llava_onevision"])
def test_a_family_with_either_rollout(tiny, tmp_path, family, rollout):
    run = train(tmp_path, tiny(family), f"actor_rollout_ref.rollout.name={rollout}", "trainer.total_training_steps=2")
    checks.assert_first_signals_are_plain(run, tiny(family))
    checks.assert_trains_with_the_rollout_in_step(run)
