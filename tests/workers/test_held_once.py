"""On the CPU, the actor, the reference and the rollout hold no weight twice where one copy will do."""

import pytest
import torch
from torch.testing import assert_close

from tests.acceptance.lora import messages_to_the_rollout
from tests.processes import in_ranks, isolated
from tests.tiny_models import FAMILIES, in_tower, load
from tests.workers.actor_step import ACTOR, MODEL, actor_config, as_batch, attention_of, build_actor, responses
from verl_pepo.workers.rollout.weights import RolloutWeights


def _update(worker, rows):
    batch = as_batch(rows, worker.actor.model_config.processor, global_batch_size=len(rows), mini_batch_size=len(rows))
    batch["old_log_probs"], batch["advantages"] = batch["response_mask"] * -6.0, batch["response_mask"] * 1.0
    worker.update_actor(batch)


def _reference_before_and_after_an_update(config, rows):
    worker, _ = build_actor(config, with_reference=True)

    def log_probs(compute):
        return compute(as_batch(rows, worker.actor.model_config.processor, compute_loss=False))["log_probs"].values()

    found = [log_probs(worker.compute_log_prob), log_probs(worker.compute_ref_log_prob)]
    _update(worker, rows)
    found.append(log_probs(worker.compute_ref_log_prob))
    actor, reference = (role.engine.module.state_dict() for role in (worker.actor, worker.ref))
    shared = {name for name in actor if actor[name].to_local().data_ptr() == reference[name].to_local().data_ptr()}
    return found, shared, {name: weight.dtype for name, weight in reference.items()}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_reference_of_a_16_bit_checkpoint_is_exact_in_less_memory(family, tiny, tmp_path):
    model, processor = load(tiny(family))
    model.bfloat16().save_pretrained(tmp_path)
    processor.save_pretrained(tmp_path)
    config, rows = actor_config(tmp_path, *attention_of(family)), responses(processor, images=(1,))
    (actors, before, after), shared, dtypes = isolated(_reference_before_and_after_an_update, config, rows)

    assert_close([before, after], [actors] * 2, atol=1e-6, rtol=0)
    assert shared == set(filter(in_tower, dtypes))
    assert {dtype for name, dtype in dtypes.items() if ".mlp." in name and not in_tower(name)} == {torch.bfloat16}


def test_float32_weights_are_not_rounded_and_a_tower_that_trains_is_not_shared(tiny):
    config, rows = actor_config(tiny(), f"{ACTOR}.freeze_vision_tower=false"), responses(load(tiny())[1], images=(1,))
    (actors, before, after), shared, dtypes = isolated(_reference_before_and_after_an_update, config, rows)
    assert_close([before, after], [actors] * 2, atol=1e-6, rtol=0)
    assert not shared and set(dtypes.values()) == {torch.float32}


def _two_syncs(config, rows, model):
    worker, _ = build_actor(config)
    rollout, has_new_tower = RolloutWeights(model, "cpu", takes_adapter=False, sleeps=False), []
    for _ in range(2):
        sent = dict(messages_to_the_rollout(worker, config))
        assert sent["load_packed"] == ({},)
        has_new_tower.append(rollout.adopt({name: place.tensor() for name, place in sent["load_mapped"][0].items()}))
        rollout.finish_loading()
        _update(worker, rows)
    actors = {name: weight.full_tensor() for name, weight in worker.actor.engine.module.state_dict().items()}
    return has_new_tower, {name: weight.clone() for name, weight in model.state_dict().items()}, actors


@pytest.mark.parametrize("frozen", [True, False])
def test_the_rollout_computes_with_the_actors_own_weights(frozen, tiny):
    model, processor = load(tiny())
    config = actor_config(tiny(), f"{ACTOR}.freeze_vision_tower={frozen}")
    has_new_tower, rollouts, actors = isolated(_two_syncs, config, responses(processor, images=(1,)), model)
    assert has_new_tower == [True, not frozen]
    assert_close(rollouts, actors, atol=0, rtol=0)
    assert not torch.equal(actors["lm_head.weight"], model.lm_head.weight)


def _calls(config):
    return set(dict(messages_to_the_rollout(build_actor(config)[0], config)))


@pytest.mark.parametrize(
    ("ranks", "override"),
    [(2, "trainer.n_gpus_per_node=2"), (1, "actor_rollout_ref.rollout.dtype=bfloat16"), (1, f"{MODEL}.lora_rank=4")],
)
def test_weights_that_the_rollout_cannot_use_as_they_are_are_sent(ranks, override, tiny):
    calls = in_ranks(_calls, actor_config(tiny(), override), ranks=ranks)[0]
    assert "load_mapped" not in calls and calls & {"load_packed", "load_adapter"}
