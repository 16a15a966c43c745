"""Which groups dynamic sampling keeps. The runs in tests/runs show it on a real TransferQueue."""

from types import SimpleNamespace

import pytest
import torch
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.v1.replay_buffer import ReplayBuffer

from verl_pepo.trainer import sampler

VARIED, CONSTANT = (0.0, 1.0), (1.0, 1.0)


def sample(monkeypatch, batches, limit):
    """`batches` are the rewards of each group of each batch that the rollout would make."""
    rewards, refills, upcoming = {}, [], iter(enumerate(batches))

    def finished(*_):
        number, groups = next(upcoming)
        new = {f"{number}{at}_{n}_0": reward for at, group in enumerate(groups) for n, reward in enumerate(group)}
        rewards.update(new)
        return KVBatchMeta(partition_id="train", keys=list(new), tags=[{} for _ in new]), {}

    def fields(keys, *_, **__):
        return {"index": [int(key[:2]) for key in keys], "rm_scores": torch.tensor([[rewards[key]] for key in keys])}

    def clear(keys, partition_id):
        for key in keys:
            del rewards[key]

    monkeypatch.setattr(ReplayBuffer, "sample", finished)
    monkeypatch.setattr(sampler, "tq", SimpleNamespace(kv_batch_get=fields, kv_clear=clear))
    verls = ReplayBuffer("sync", {}, None, "drop", {}, refill_fn=refills.append, filter_groups_metric="reward")
    batch, metrics = sampler.replace_buffer(verls, limit).sample(1, "train", 2)
    assert set(batch.keys) == set(rewards), "the surplus leaves the queue"
    assert refills == [2] * int(metrics["dapo/resamples"])
    return sorted(rewards[key] for key in batch.keys), metrics


@pytest.mark.parametrize(
    ("batches", "resamples"),
    [
        ([[VARIED, VARIED]], 0),
        ([[VARIED, CONSTANT], [CONSTANT, CONSTANT], [VARIED, VARIED]], 2),
    ],
)
def test_it_stops_when_the_batch_is_full_of_varied_groups(monkeypatch, caplog, batches, resamples):
    rewards, metrics = sample(monkeypatch, batches, limit=4)
    assert rewards == [0, 0, 1, 1]
    assert metrics == {"dapo/resamples": resamples, "dapo/varied_groups": 2}
    assert "Going on" not in caplog.text


@pytest.mark.parametrize("limit", [2, 4])
def test_at_the_limit_it_warns_and_goes_on_with_what_it_has(monkeypatch, caplog, limit):
    rewards, metrics = sample(monkeypatch, [[CONSTANT, CONSTANT], [CONSTANT, VARIED], *[[CONSTANT] * 2] * 5], limit)
    assert rewards == [0, 1, 1, 1]
    assert metrics == {"dapo/resamples": limit - 1, "dapo/varied_groups": 1}
    assert "only 1 of 2 groups" in caplog.text
