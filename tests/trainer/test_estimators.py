"""The advantages as the driver computes them, and each option's effect on the advantages or the gradient."""

import math

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from torch.testing import assert_close
from verl.protocol import DataProto
from verl.trainer.config import AlgoConfig
from verl.trainer.ppo.core_algos import (
    ADV_ESTIMATOR_REGISTRY,
    POLICY_LOSS_REGISTRY,
    get_adv_estimator_fn,
    get_policy_loss_fn,
)
from verl.trainer.ppo.v1.utils import compute_advantage_for_multi_trajectories
from verl.utils.config import omega_conf_to_dataclass

from tests import plain
from tests.methods.steps import MODEL, driver_step, plan_for
from verl_pepo.config.plan import StepPlan
from verl_pepo.errors import UserError
from verl_pepo.launch.config import load_config
from verl_pepo.methods.loading import built_in
from verl_pepo.trainer import estimators  # noqa: F401, which registers them

KEYS = ["a_0_0", "a_1_0", "a_2_0", "b_0_0", "b_1_0", "b_2_0"]
REWARDS = [1.0, 0.0, 0.0, 2.0, 1.0, 0.0]
MASK = (torch.arange(8) < torch.tensor([8, 5, 3, 6, 2, 7])[:, None]).long()
SIMILARITY, ENTROPY = torch.rand(2, 6, 8, generator=torch.Generator().manual_seed(0))


def advantages(estimator="pepo_grpo", strength=1.0, keys=KEYS, similarity=SIMILARITY, **algorithm):
    plan = StepPlan(plan_for({"adv_estimator": estimator, **algorithm}), strength, 1)
    columns = {"response_mask": MASK, "entropy": ENTROPY, "old_log_probs": -ENTROPY, "visual_similarity": similarity}
    columns |= {"prompts": [[MODEL.image_token_id]] * 6, "responses": MASK}
    step, found = driver_step(plan, keys, REWARDS, columns)
    return step.advantages[:, None] * MASK if estimator == "grpo" else found


@pytest.mark.parametrize("name", ["pepo_grpo", "pepo_dapo"])
@pytest.mark.parametrize("config", [None, {}, OmegaConf.create({"pepo": {"alpha": 0.5}}), AlgoConfig()], ids=str)
def test_the_registered_estimator_gives_the_papers_formula(name, config):
    rewards = torch.zeros(MASK.shape).scatter(1, MASK.sum(1, keepdim=True) - 1, torch.tensor(REWARDS)[:, None])
    usual = {"token_level_rewards": rewards, "response_mask": MASK, "index": np.array(list("aaabbb"), object)}
    grpo, _ = get_adv_estimator_fn("grpo")(**usual)
    found, returns = get_adv_estimator_fn(name)(
        **usual, config=config, visual_similarity=SIMILARITY, entropy=ENTROPY, progress=0.25
    )
    alpha = 0.5 if config and config.get("pepo") else 0.05
    for row, length in enumerate(MASK.sum(1)):
        weights = plain.weights(SIMILARITY[row, :length].tolist(), ENTROPY[row, :length].tolist(), alpha=alpha)
        assert_close(found[row, :length], (0.75 + 0.25 * torch.tensor(weights)) * grpo[row, 0])
    assert torch.equal(found, returns) and not found[MASK == 0].any()


def test_the_driver_calls_the_registered_function(monkeypatch):
    monkeypatch.setitem(ADV_ESTIMATOR_REGISTRY, "pepo_grpo", lambda entropy, progress, **_: (entropy * progress, None))
    assert torch.equal(advantages(strength=0.5), ENTROPY * 0.5)


@pytest.mark.parametrize("estimator", ["pepo_grpo", "pepo_dapo"])
def test_lambda_zero_is_grpo_and_above_it_only_the_spread_changes(estimator):
    grpo = advantages("grpo")
    assert torch.equal(advantages(estimator, strength=0), grpo)
    assert (advantages(estimator, strength=0.5) - grpo).abs().max() > 0.05
    assert_close(advantages(estimator).sum(1), grpo.sum(1))


def test_an_episode_with_several_outputs_counts_once_in_its_group():
    keys = ["a_0_0", "a_0_1", "a_1_0", "a_2_0", "a_3_0", "a_3_1"]
    assert torch.equal(advantages(strength=0, keys=keys), advantages("grpo", keys=keys))
    assert not torch.equal(advantages(strength=0, keys=keys), advantages(strength=0))


@pytest.mark.parametrize(
    "algorithm",
    [
        {"pepo": {"alpha": 0.1}},
        {"pepo": {"temperature": 1.8}},
        {"pepo": {"fusion": "perception_only"}},
        {"pepo": {"fusion": "exploration_only"}},
        {"pepo": {"fusion": "additive"}},
        {"pepo": {"minmax": False}},
        {"norm_adv_by_std_in_grpo": False},
    ],
    ids=str,
)
def test_an_option_changes_the_advantages(algorithm):
    assert (advantages(**algorithm) - advantages()).abs().max() > 1e-3


@pytest.mark.parametrize("fraction", [0.2, 0.5])
def test_high_entropy_keeps_grpos_advantage_on_the_top_tokens(fraction):
    threshold = ENTROPY[MASK.bool()].sort(descending=True).values[int(fraction * MASK.sum() + 0.5) - 1]
    found = advantages("high_entropy", high_entropy={"fraction": fraction})
    assert torch.equal(found, advantages("grpo") * (threshold <= ENTROPY))


@pytest.mark.parametrize("estimator", built_in())
def test_without_our_trainer_it_says_what_to_add(estimator):
    with pytest.raises(UserError, match=r"Add trainer\.v1\.trainer_mode=pepo_sync"):
        data = DataProto.from_dict({"token_level_rewards": ENTROPY, "response_mask": MASK}, {"uid": np.array(KEYS)})
        compute_advantage_for_multi_trajectories(data, KEYS, estimator, config={"adv_estimator": estimator})


def test_a_non_finite_signal_stops_the_step():
    with pytest.raises(FloatingPointError, match="non-finite Similarity"):
        advantages(similarity=SIMILARITY.index_fill(1, torch.tensor(0), math.nan))


@pytest.fixture(scope="module")
def actor():
    beta = "++actor_rollout_ref.actor.policy_loss.dro_beta=0.1"
    return omega_conf_to_dataclass(load_config(["hardware=cpu", beta]).actor_rollout_ref.actor)


@pytest.mark.parametrize("loss", sorted(POLICY_LOSS_REGISTRY.keys() - {"bypass_mode"}))
def test_the_weights_reach_the_gradient_of_every_loss_that_is_not_refused(loss, actor):
    def gradient(strength):
        torch.manual_seed(0)
        old = -ENTROPY
        new = old.clone().requires_grad_()
        value, _ = get_policy_loss_fn(loss)(old, new, advantages(strength=strength), MASK, "token-mean", actor)
        return torch.autograd.grad(value, new)[0]

    assert torch.allclose(gradient(0), gradient(1), atol=1e-6) == (loss == "geo_mean")
