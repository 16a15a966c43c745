"""What PEPO costs the actor, and awkward batches."""

from collections import Counter

import pytest
import torch

from tests.processes import in_ranks, isolated
from tests.tiny_models import N_LAYERS, load
from tests.workers.actor_step import (
    ACTOR,
    MODEL,
    STAND_INS,
    actor_config,
    as_batch,
    build_actor,
    only,
    responses,
    run_step,
)


@pytest.fixture(scope="module")
def processor(tiny):
    return load(tiny())[1]


def test_at_lambda_zero_the_update_is_grpos_and_above_it_differs(tiny, processor):
    rows = responses(processor)
    grpo = run_step(tiny(), rows, "algorithm=grpo").update
    same, other = (run_step(tiny(), rows, strength=strength).update for strength in (0.0, 1.0))
    assert all(torch.equal(same[name], grpo[name]) for name in grpo)
    assert max((other[name] - grpo[name]).abs().max() for name in grpo) > 1e-3


def test_one_token_responses_of_one_length_in_micro_batches_of_one(tiny, processor):
    step = run_step(tiny(), responses(processor, images=(1,), lengths=(1,)), f"{ACTOR}.ppo_micro_batch_size_per_gpu=1")
    assert torch.cat(step.advantages).tolist() == pytest.approx([-(0.5**0.5), 0.5**0.5], abs=1e-5)
    assert step.update["lm_head.weight"].abs().max() > 1e-3


def test_a_batch_that_is_masked_throughout_changes_nothing(tiny, processor):
    rows = responses(processor, images=(1,))
    for row in rows:
        row.mask = [0] * len(row.mask)
    step = run_step(tiny(), rows, "algorithm=pepo_dapo")
    assert step.grad_norm == 0 and not any(change.any() for change in step.update.values())


def _count_work(config, rows):
    from verl_pepo.algorithm.similarity import SimilarityMeter
    from verl_pepo.config.plan import StepPlan, make_plan
    from verl_pepo.workers.signals import PLAN

    worker, hf_config = build_actor(config)
    engine, counts = worker.actor.engine, Counter()
    processor = worker.actor.model_config.processor
    worker.compute_log_prob(as_batch(rows, processor, compute_loss=False))  # for the self-check of shared prompts
    engine.module.get_decoder().register_forward_hook(
        lambda _, args, out: counts.update(["forward"] + ["kept states"] * bool(out.hidden_states))
    )
    tower = engine.module.get_encoder(modality="image")
    tower.register_forward_hook(lambda _, args, out: counts.update(["tower graph"] * out.pooler_output.requires_grad))
    add_layer = SimilarityMeter.add_layer
    SimilarityMeter.add_layer = lambda *args: (counts.update(["layer"]), add_layer(*args))
    request, single = ({PLAN: StepPlan(make_plan(config, hf_config), 1, 1, single_pass=on)} for on in (False, True))
    updates = [as_batch(rows, processor, global_batch_size=2, mini_batch_size=2, **plan) for plan in (single, request)]
    for update in updates:
        update["advantages"] = update["old_log_probs"] = update["response_mask"].float()

    found = []
    for call, batch in (
        (worker.compute_log_prob, as_batch(rows, processor, compute_loss=False, **request)),
        (worker.compute_log_prob, as_batch(rows, processor, compute_loss=False)),
        *((worker.update_actor, update) for update in updates),
    ):
        call(batch)
        found.append(dict(counts))
        counts.clear()
    return found


def test_similarity_costs_no_extra_pass_and_nothing_in_the_other_passes(tiny, processor):
    config = actor_config(tiny(), f"{MODEL}.enable_gradient_checkpointing=True", *only("shared_prompts"))
    asked, unasked, asked_update, update = isolated(_count_work, config, responses(processor, images=(1,)))
    assert asked == asked_update == {"forward": 1, "layer": N_LAYERS}
    assert unasked == update == {"forward": 1}


def _uses_cudnn_attention(config):
    before = torch.backends.cuda.cudnn_sdp_enabled()
    build_actor(config)
    return before, torch.backends.cuda.cudnn_sdp_enabled()


def test_the_actor_switches_cudnns_attention_off(tiny):
    assert isolated(_uses_cudnn_attention, actor_config(tiny())) == (True, False)


def _reference_passes(config, rows):
    """After each of two passes, the log-probs and the bytes of the weights that are still gathered."""
    worker, _ = build_actor(config, with_reference=True)
    gathered, found = [], []
    layer = worker.ref.engine._decoder.layers[0].mlp.up_proj
    layer.register_forward_hook(lambda module, *_: gathered.append(module.weight.untyped_storage()))
    for _ in range(2):
        output = worker.compute_ref_log_prob(as_batch(rows, worker.ref.model_config.processor, compute_loss=False))
        found.append((output["log_probs"].values(), gathered[-1].size()))
    return found


@pytest.mark.parametrize("strategy", ["fsdp2", "fsdp"])
def test_a_reference_that_gathers_once_a_pass_frees_its_weights_afterwards(strategy, tiny, processor):
    once = "actor_rollout_ref.ref.fsdp_config.reshard_after_forward=false"
    config = actor_config(tiny(), f"{ACTOR}.strategy={strategy}", once, *[STAND_INS] * (strategy == "fsdp"))
    (first, held), (second, _) = in_ranks(_reference_passes, config, responses(processor), ranks=2)[0]
    assert held == 0 and first.equal(second)
