"""What stops a run before it trains on numbers that are not finite. veRL's own steps are replaced."""

import math
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.v1.trainer_base import PPOTrainer

from tests.methods.steps import MODEL
from verl_pepo.trainer.method import MethodDriver
from verl_pepo.trainer.trainers import PepoTrainer

BATCH = KVBatchMeta(partition_id="train", keys=["a", "b", "c"], tags=[{}, {}, {}])


@pytest.fixture
def trainer(monkeypatch):
    for module in ("trainers", "batch"):  # the real queue would look for a Ray cluster, and wait
        monkeypatch.setattr(f"verl_pepo.trainer.{module}.tq", None)
    trainer = object.__new__(PepoTrainer)
    trainer.config = OmegaConf.create({"trainer": {}, "algorithm": {"adv_estimator": "grpo"}})
    trainer.config.actor_rollout_ref = {"savings": {"single_pass": False}}
    trainer.method, trainer.global_steps, trainer._skipped_updates = MethodDriver(trainer.config, MODEL), 1, 0
    return trainer


@pytest.fixture
def advantage_for(trainer, monkeypatch):
    def compute(*rewards):
        rows = [torch.tensor([0.0] * at + [reward]) for at, reward in enumerate(rewards)]
        fields = {"rm_scores": torch.nested.as_nested_tensor(rows, layout=torch.jagged)}
        monkeypatch.setattr("verl_pepo.trainer.batch.tq", SimpleNamespace(kv_batch_get=lambda *_, **__: fields))
        return trainer._compute_advantage(BATCH, {})

    monkeypatch.setattr(PPOTrainer, "_compute_advantage", lambda *_: "computed")
    return compute


@pytest.fixture
def update_with(trainer, monkeypatch):
    def update(*gradient_norms):
        for norm in gradient_norms:
            trainer._update_actor(BATCH, {"actor/grad_norm": norm})

    monkeypatch.setattr(PPOTrainer, "_update_actor", lambda _, batch, metrics: batch)
    return update


def test_finite_rewards_pass(advantage_for):
    assert advantage_for(0.0, -1.0, 1e30) == "computed"


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("estimator", ["grpo", "pepo_grpo"])
def test_a_non_finite_reward_stops_the_step(trainer, advantage_for, estimator, bad):
    trainer.config.algorithm.adv_estimator = estimator
    trainer.method = MethodDriver(trainer.config, MODEL)
    with pytest.raises(FloatingPointError, match="not finite for 2 response"):
        advantage_for(bad, 1.0, bad)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_the_tenth_skipped_update_in_a_row_stops_the_run(update_with, caplog, bad):
    update_with(*[bad] * 9)
    assert caplog.text.count("the update was skipped") == 9
    with pytest.raises(FloatingPointError, match="10 steps in a row"):
        update_with(bad)


def test_a_finite_gradient_starts_the_count_again(update_with):
    update_with(*[math.nan] * 9, 0.5, *[math.nan] * 9)
    with pytest.raises(FloatingPointError):
        update_with(math.nan)
