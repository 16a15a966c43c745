"""What stops a run before it trains on numbers that are not finite. veRL's own steps are replaced."""

import math
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.v1.trainer_base import PPOTrainer

from verl_pepo.trainer.trainers import PepoTrainer

BATCH = KVBatchMeta(partition_id="train", keys=["a", "b", "c"], tags=[{}, {}, {}])


@pytest.fixture
def trainer():
    trainer = object.__new__(PepoTrainer)
    trainer.config, trainer.global_steps = OmegaConf.create({"algorithm": {}}), 1
    trainer.reward_loop_manager = SimpleNamespace(reward_loop_worker_handles=[])
    return trainer


@pytest.fixture
def score(trainer, monkeypatch):
    def with_rewards(*rewards):
        rows = [torch.tensor([0.0] * length + [reward]) for length, reward in enumerate(rewards)]
        fields = {"rm_scores": torch.nested.as_nested_tensor(rows, layout=torch.jagged)}
        monkeypatch.setattr("verl_pepo.trainer.batch.tq", SimpleNamespace(kv_batch_get=lambda *_, **__: fields))
        return trainer._score(BATCH, {}, {})

    return with_rewards


@pytest.fixture
def update_with(trainer, monkeypatch):
    def update(*gradient_norms):
        for norm in gradient_norms:
            trainer.step({"actor/grad_norm": norm}, {})

    monkeypatch.setattr(PPOTrainer, "_update_actor", lambda _, batch, metrics: batch)
    monkeypatch.setattr(PPOTrainer, "step", lambda trainer, metrics, _: trainer._update(BATCH, None, metrics))
    return update


def test_finite_rewards_pass(score):
    assert score(0.0, -1.0, 1e30) is BATCH


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_non_finite_reward_stops_the_step(score, bad):
    with pytest.raises(FloatingPointError, match="not finite for 2 response"):
        score(bad, 1.0, bad)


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
