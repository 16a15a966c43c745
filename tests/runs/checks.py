"""What must hold in any run."""

import json
from statistics import fmean, stdev

import torch
from torch.testing import assert_close

from tests import plain
from tests.tiny_models import load


def group_advantage(row, rows):
    rewards = [float(other["rm_scores"].sum()) for other in rows if other["group"] == row["group"]]
    return (float(row["rm_scores"].sum()) - fmean(rewards)) / (stdev(rewards) + 1e-6)


@torch.no_grad()
def assert_first_signals_are_plain(run, model_folder):
    model, _ = load(model_folder)
    for row in run.batch(1):
        want = plain.forward(model, row["prompts"].tolist(), row["responses"].tolist(), row["pixels"])
        assert_close(row["visual_similarity"], want.similarity, atol=1e-4, rtol=0)
        assert_close(row["entropy"], want.entropy, atol=1e-4, rtol=0)
        assert_close(row["old_log_probs"], want.log_probs, atol=1e-4, rtol=0)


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


def shaded_questions(page):
    data = page.read_text().partition('<script id="view" type="application/json">')[2].partition("</script>")[0]
    return json.loads(data)["questions"]


def assert_the_page_shows_the_update(run, step):
    """Every row of the step is on it, with its own signals and the factor in its advantage."""
    rows, unseen = run.batch(step), run.batch(step)
    for question in shaded_questions(run.folder / "shaded_replies" / f"step_{step}.html"):
        assert question["text"].startswith("Question")
        for response in question["responses"]:
            row = unseen.pop(next(at for at, row in enumerate(unseen) if _shows(response, row)))
            assert bool(question["images"]) == bool(row["pixels"])
            advantages = torch.tensor(response["weight"]) * group_advantage(row, rows)
            assert_close(advantages, row["advantages"], atol=1e-3, rtol=1e-3)
    assert not unseen


def _shows(response, row):
    pairs = (response["entropy"], row["entropy"]), (response["similarity"], row["visual_similarity"])
    return response["note"] == f"reward {row['rm_scores'].sum():.3g}" and all(
        len(shown) == len(held) and torch.allclose(torch.tensor(shown), held, rtol=1e-3) for shown, held in pairs
    )
