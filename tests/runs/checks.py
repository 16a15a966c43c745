"""What must hold in any run."""

from statistics import fmean, stdev

import torch
from torch.testing import assert_close

from tests import plain
from tests.tiny_models import load


def group_advantage(row, rows):
    rewards = [float(other["rm_scores"].sum()) for other in rows if other["group"] == row["group"]]
    return (float(row["rm_scores"].sum()) - fmean(rewards)) / (stdev(rewards) + 1e-6)


def assert_first_signals_are_plain(run, model_folder):
    model, _ = load(model_folder)
    for row in run.batch(1):
        want = plain.forward(model, row["prompts"].tolist(), row["responses"].tolist(), row["pixels"])
        assert_close(row["visual_similarity"], want.similarity, atol=1e-4, rtol=0)
        assert_close(row["entropy"], want.entropy, atol=1e-4, rtol=0)


def assert_advantages_follow_the_paper(run, step, strength):
    rows = run.batch(step)
    assert any(row["advantages"].std() > 1e-3 for row in rows if len(row["advantages"]) > 1)
    for row in rows:
        weights = torch.tensor(plain.weights(row["visual_similarity"].tolist(), row["entropy"].tolist()))
        want = (1 - strength + strength * weights) * group_advantage(row, rows)
        assert_close(row["advantages"], want, atol=1e-4, rtol=1e-4)


def assert_trains_with_the_rollout_in_step(run, tolerance=1e-3):
    assert all(norm > 0 for norm in run.series("actor/grad_norm"))
    assert max(run.series("training/rollout_probs_diff_max")) < tolerance
    assert min(run.series("training/rollout_actor_probs_pearson_corr")) > 0.99
