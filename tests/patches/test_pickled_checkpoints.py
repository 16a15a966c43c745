"""Resuming runs the code in a checkpoint without the patch. With it, real checkpoints load and that code does not."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf
from torchdata.stateful_dataloader import StatefulDataLoader

from tests.checkpoints.planted import Planted
from tests.processes import in_ranks, isolated
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, STAND_INS, actor_config, as_batch, build_actor, nested, responses
from verl_pepo.checkpoints.pickles import load_shard, load_state
from verl_pepo.errors import UserError
from verl_pepo.patches import pickled_checkpoints


def _runs_code(module, resume, file):
    """Whether resuming from a planted `file` runs its code, without the patch and with it."""
    mark, kept, ran = Path(f"{file}.ran"), file.read_bytes(), []
    torch.save(Planted(mark), file)
    module.torch = torch
    with pytest.raises((TypeError, AttributeError, AssertionError)):  # the code has run by then
        resume()
    ran.append(mark.exists())
    mark.unlink(missing_ok=True)

    pickled_checkpoints.apply(module, load_state)
    with pytest.raises(UserError, match=rf"{file.name} holds .*leave_mark"):
        resume()
    file.write_bytes(kept)
    return [*ran, mark.exists()]


def _state(engine):
    """This rank's weights and Adam's moments."""
    weights = list(engine.module.parameters())
    tensors = [*weights, *(value for weight in weights for value in engine.optimizer.state.get(weight, {}).values())]
    return [getattr(tensor, "_local_tensor", tensor).detach().clone() for tensor in tensors]


def _resume_actor(config, rows, folder):
    from verl.utils.checkpoint import fsdp_checkpoint_manager

    worker, _ = build_actor(config)
    ranks, rank = torch.distributed.get_world_size(), torch.distributed.get_rank()

    def step():
        sizes = dict.fromkeys(("global_batch_size", "mini_batch_size"), len(rows) * ranks)
        batch = as_batch(rows, worker.actor.model_config.processor, **sizes)
        batch["advantages"] = nested(torch.full((len(row.mask),), 0.5) for row in rows)
        batch["old_log_probs"] = nested(torch.full((len(row.mask),), -5.6) for row in rows)
        worker.update_actor(batch)
        return _state(worker.actor.engine)

    saved = step()
    worker.save_checkpoint(str(folder))
    later = step()
    ran = [
        _runs_code(fsdp_checkpoint_manager, lambda: worker.load_checkpoint(str(folder)), file)
        for file in folder.glob(f"*_rank_{rank}.pt")
        if ranks == 1
    ]
    pickled_checkpoints.apply(fsdp_checkpoint_manager, load_state)
    worker.load_checkpoint(str(folder))
    return ran, saved, later, _state(worker.actor.engine)


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [
        (1, (f"{ACTOR}.optim.betas=[0.8,0.9]", f"{ACTOR}.optim.lr_scheduler_type=cosine")),
        pytest.param(2, (STAND_INS, f"{ACTOR}.strategy=fsdp"), marks=pytest.mark.slow, id="fsdp1"),
        pytest.param(2, (f"{ACTOR}.fsdp_config.fsdp_size=1",), marks=pytest.mark.slow, id="replicas"),
    ],
)
def test_weights_optimizer_and_random_state(ranks, overrides, tiny, tmp_path):
    rows = responses(load(tiny())[1], images=(1,), lengths=(6,))
    config = actor_config(tiny(), f"{ACTOR}.optim.lr=0.1", f"{ACTOR}.optim.total_training_steps=4", *overrides)
    ran, saved, later, resumed = in_ranks(_resume_actor, config, rows, tmp_path, ranks=ranks)[0]
    assert ran == ([[True, False]] * 3 if ranks == 1 else [])
    assert not all(map(torch.equal, saved, later))
    torch.testing.assert_close(resumed, saved, atol=0, rtol=0)
    assert load_shard(tmp_path / f"model_world_size_{ranks}_rank_0.pt")


def _resume_data(checkpoint, workers):
    from verl.trainer.ppo.utils import create_rl_sampler
    from verl.trainer.ppo.v1 import trainer_base

    def loader():
        sampler = create_rl_sampler(OmegaConf.create({"shuffle": True, "seed": 1}), range(20))
        return StatefulDataLoader(range(20), batch_size=2, sampler=sampler, num_workers=workers)

    batches = iter(first := loader())
    next(batches)
    torch.save(first.state_dict(), checkpoint / "data.pt")
    settings = {"resume_mode": "resume_path", "resume_from_path": str(checkpoint), "del_local_ckpt_after_load": False}
    trainer = SimpleNamespace(
        config=OmegaConf.create({"trainer": settings}),
        actor_rollout_wg=SimpleNamespace(load_checkpoint=dict),
        train_dataloader=SimpleNamespace(load_state_dict=dict),
        use_critic=False,
        trainer_mode="sync",
    )
    ran = _runs_code(trainer_base, lambda: trainer_base.PPOTrainer._load_checkpoint(trainer), checkpoint / "data.pt")
    trainer.train_dataloader = loader()
    trainer_base.PPOTrainer._load_checkpoint(trainer)
    return ran, list(batches), list(trainer.train_dataloader)


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_position_in_the_data(workers, tmp_path):
    (checkpoint := tmp_path / "global_step_1").mkdir()
    ran, rest, resumed = isolated(_resume_data, checkpoint, workers)
    assert ran == [True, False]
    torch.testing.assert_close(resumed, rest)


def test_a_plain_pickle_is_not_run_either(tmp_path):
    (tmp_path / "data.pt").write_bytes(pickle.dumps(Planted(tmp_path / "ran"), protocol=2))
    with pytest.raises(UserError, match="leave_mark"):
        load_state(tmp_path / "data.pt")
    assert not (tmp_path / "ran").exists()
