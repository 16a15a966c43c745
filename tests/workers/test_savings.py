"""Each saving leaves the log-probs, VS and gradients as they are, and does skip its work."""

import sys
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from tests.processes import isolated
from tests.tiny_models import FAMILIES, load
from tests.workers.actor_step import (
    ACTOR,
    MODEL,
    PACKED,
    SAVINGS,
    actor_config,
    as_batch,
    assert_same_step,
    attention_of,
    build_actor,
    only,
    responses,
    run_step,
    run_steps,
)

BY_TOKENS = (f"{ACTOR}.use_dynamic_bsz=true",)
FOUR_AT_ONCE = (f"{ACTOR}.ppo_micro_batch_size_per_gpu=4",)


@pytest.mark.parametrize(("ranks", "mode"), [(1, ()), (2, PACKED)], ids=["one rank, padded", "two ranks, packed"])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_saving_alone_changes_nothing(family, ranks, mode, tiny):
    # One question throughout, so that only the images tell the groups apart. On two ranks the micro-batches hold
    # two images against none, then one against two.
    rows = responses(load(tiny(family))[1], images=(1, 1, 0, 1, 0, 0, 2, 0), question="What is it?")
    savings = [name for name in SAVINGS if name != "shared_prompts"]  # which has tests of its own
    options = *mode, *attention_of(family), *FOUR_AT_ONCE
    variants = [(*options, *only(*names)) for names in [(), *((name,) for name in savings)]]
    plain, *steps = run_steps(tiny(family), rows, variants, ranks)
    for step in steps:
        assert_same_step(step, plain)


@pytest.mark.parametrize(
    ("ranks", "mode", "skipped"),
    [
        (1, (), 8 / 12),
        (1, (*BY_TOKENS, *only("zero_advantages")), 9 / 12),
        (2, (*PACKED, *BY_TOKENS, f"{ACTOR}.loss_agg_mode=token-mean"), 3 / 6),
        (2, (*PACKED, f"{ACTOR}.loss_agg_mode=token-mean", *only("zero_advantages", "single_pass")), 2 / 6),
    ],
    ids=["in pairs", "by tokens, alone", "two ranks", "two ranks, unshared"],
)
def test_rows_without_advantage_are_skipped_and_the_update_stays(ranks, mode, skipped, tiny):
    # Only the second group's rewards differ, so on two ranks the second has nothing to learn from.
    rows = responses(load(tiny())[1], images=(1, 2, 0, 1), sizes=[3] * 4)
    rows = [row if row.group == 1 else replace(row, reward=1.0) for row in rows]
    plain, step = run_steps(tiny(), rows, [(*mode, *only()), mode], ranks)
    assert_same_step(step, plain)
    assert torch.tensor(step.metrics["skipped_response_fraction"]).mean() == pytest.approx(skipped)


def _two_updates(config, rows):
    worker, _ = build_actor(config)
    for advantage in (1.0, 0.0):
        batch = as_batch(rows, worker.actor.model_config.processor, global_batch_size=4, mini_batch_size=4)
        batch["old_log_probs"], batch["advantages"] = batch["response_mask"] * -6.0, batch["response_mask"] * advantage
        worker.update_actor(batch)
    return {name: weight.full_tensor().detach() for name, weight in worker.actor.engine.module.named_parameters()}


def test_an_update_without_any_advantage_still_applies_the_momentum(tiny):
    rows, momentum = (
        responses(load(tiny())[1], images=(1, 0)),
        f"{ACTOR}.optim.override_optimizer_config={{momentum:0.9}}",
    )
    configs = (actor_config(tiny(), f"++{momentum}", *only(*names)) for names in [(), ("zero_advantages",)])
    plain, skipping = (isolated(_two_updates, config, rows) for config in configs)
    assert_close(skipping, plain, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("ranks", "mode"), [(1, ()), (2, PACKED)], ids=["one rank, padded", "two ranks, packed"])
@pytest.mark.parametrize("savings", [(), SAVINGS], ids=["plain", "saving"])
def test_the_update_does_not_depend_on_the_token_budget(savings, ranks, mode, tiny):
    rows = responses(load(tiny())[1], sizes=[3, 3, 4, 2])
    budgets = [(*BY_TOKENS, f"{ACTOR}.ppo_max_token_len_per_gpu={tokens}") for tokens in (1, 150, 100_000)]
    variants = [(*mode, *only()), *((*mode, *budget, *only(*savings)) for budget in budgets)]
    plain, *steps = run_steps(tiny(), rows, variants, ranks)
    for step in steps:
        assert_same_step(step, plain)


def _padded_shapes(config, rows):
    worker, _ = build_actor(config)
    shapes, norm = [], worker.actor.engine.module.get_decoder().norm
    norm.register_forward_hook(lambda _, args, out: shapes.append(out.shape[:2]))
    worker.compute_log_prob(as_batch(rows, worker.actor.model_config.processor, compute_loss=False))
    return shapes


def test_padding_counts_against_the_token_budget(tiny):
    rows = responses(load(tiny())[1], images=(0, 0), lengths=(200, 1, 1, 1), sizes=[4, 4])
    config = actor_config(tiny(), *only(), *BY_TOKENS, f"{ACTOR}.ppo_max_token_len_per_gpu=500")
    shapes = isolated(_padded_shapes, config, rows)
    assert len(shapes) == 4 and max(shape.numel() for shape in shapes) <= 500


def test_an_image_within_a_response_and_an_empty_response(tiny):
    processor = load(tiny())[1]
    with_image, _, text, _ = responses(processor, images=(1, 0))
    from_tool = replace(with_image, prompt_ids=text.prompt_ids, response_ids=with_image.prompt_ids)
    from_tool.mask = [int(token != processor.image_token_id) for token in from_tool.response_ids]
    rows = [from_tool, replace(from_tool, reward=1.0), text, replace(text, reward=1.0, response_ids=[], mask=[])]
    plain, step = run_steps(tiny(), rows, [(*FOUR_AT_ONCE, *only()), (*FOUR_AT_ONCE, *only(*SAVINGS))])
    assert_same_step(step, plain)


def test_an_entropy_bonus_keeps_its_gradient_in_a_single_pass(tiny):
    rows, bonus = responses(load(tiny())[1], images=(1,)), (f"{ACTOR}.entropy_coeff=1.0",)
    without, plain, step = run_steps(tiny(), rows, [only(), (*bonus, *only()), bonus])
    assert_same_step(step, plain)
    assert step.grad_norm != pytest.approx(without.grad_norm, rel=1e-3)


def _spoil_similarity():
    from verl_pepo.algorithm.similarity import SimilarityMeter

    result = SimilarityMeter.result
    SimilarityMeter.result = lambda meter: result(meter) * (torch.nan if torch.is_grad_enabled() else 1)


def test_a_signal_that_is_not_finite_leaves_the_weights_alone_in_a_single_pass(tiny):
    step = run_step(tiny(), responses(load(tiny())[1], images=(1,)), prepare=_spoil_similarity)
    assert step.similarity[0].isnan().all() and not any(change.any() for change in step.update.values())


def _triton_stand_in():
    """With the kernel's shapes: one dimension, whatever it is given."""

    def linear_cross_entropy(hidden, weight, labels, temperature, reduction):
        log_probs = (hidden.flatten(0, -2) @ weight.T / temperature).log_softmax(-1)
        return log_probs.gather(1, labels.view(-1, 1))[:, 0], -(log_probs.exp() * log_probs).sum(-1)

    sys.modules["verl.utils.kernel.linear_cross_entropy"] = SimpleNamespace(linear_cross_entropy=linear_cross_entropy)


def test_a_micro_batch_of_one_token_under_tritons_fused_kernel(tiny):
    rows = responses(load(tiny())[1], images=(1,), lengths=(1, 3))
    triton = f"{MODEL}.use_fused_kernels=True", f"{MODEL}.fused_kernel_options.impl_backend=triton"
    mode = *PACKED, *triton, f"{ACTOR}.ppo_micro_batch_size_per_gpu=1"
    plain, step = (
        run_step(tiny(), rows, *mode, *only(*names), prepare=_triton_stand_in) for names in [(), SAVINGS[:1]]
    )
    assert_same_step(step, plain)


def test_a_temperature_scales_the_same_logits(tiny):
    rows, variants = responses(load(tiny())[1], images=(1,)), [(), SAVINGS[:1], ("chunked_logits",), SAVINGS]
    found = [isolated(_log_probs, actor_config(tiny(), *only(*names)), rows) for names in variants]
    assert_close(found[1:], [found[0]] * 3, atol=1e-5, rtol=0)


def _log_probs(config, rows):
    from verl.workers.utils.padding import response_from_nested

    worker, _ = build_actor(config)
    batch = as_batch(rows, worker.actor.model_config.processor, compute_loss=False, temperature=0.5)
    return response_from_nested(worker.compute_log_prob(batch)["log_probs"], batch["response_mask"]).values()


def _work_of_two_steps(config, steps, alter_reference=False):
    """For each step: patches through a tower, positions through a decoder and through an output layer."""
    worker, _ = build_actor(config, with_reference=True)
    processor, counts = worker.actor.model_config.processor, Counter()
    for model in (worker.actor.engine.module, worker.ref.engine.module):
        parts = {"tower": model.model.visual.patch_embed, "decoder": model.get_decoder().norm, "output": model.lm_head}
        for name, part in parts.items():
            part.register_forward_pre_hook(lambda _, args, name=name: counts.update({name: args[0].shape[:-1].numel()}))
    if alter_reference:
        next(worker.ref.engine.module.model.visual.merger.parameters()).data.mul_(1.01)
    found = []
    for rows in steps:
        counts.clear()
        worker.compute_log_prob(as_batch(rows, processor, compute_loss=False))
        worker.compute_ref_log_prob(as_batch(rows, processor, compute_loss=False))
        update = as_batch(rows, processor, global_batch_size=len(rows), mini_batch_size=len(rows))
        update["advantages"] = update["old_log_probs"] = update["response_mask"].float()
        metrics = worker.update_actor(update)["metrics"]
        found.append(dict(counts))
    return found[-1], metrics


@pytest.mark.parametrize(("alter_reference", "encodings"), [(False, 1), (True, 2)])
def test_the_work_is_skipped_and_only_equal_towers_share_features(alter_reference, encodings, tiny):
    rows = responses(load(tiny())[1], images=(1, 1))
    steps, (first, second) = [rows[:2], rows[2:]], rows[2:]
    work, metrics = isolated(_work_of_two_steps, actor_config(tiny()), steps, alter_reference)

    prompt, written = len(first.prompt_ids), len(first.response_ids) + len(second.response_ids)
    patches = len(first.pixels["pixel_values"])
    assert work == {"tower": encodings * patches, "decoder": 3 * (prompt + written), "output": 3 * written}
    assert torch.tensor(metrics["shared_token_fraction"]).item() == pytest.approx(prompt / (2 * prompt + written))


def test_the_store_keeps_the_latest_features_within_its_budget(monkeypatch):
    from verl_pepo.models import features

    monkeypatch.setattr(features, "_KEPT_BYTES", 350_000)
    store, images = features.FeatureCache(), [bytes([at]) for at in range(10)]
    store.put(b"tower", {image: [torch.zeros(25_000)] for image in images})
    assert list(store.take(b"tower", images)) == images[-3:] and not store.take(b"another tower", images)


def _log_probs_and_images_kept(config, rows, kept_bytes):
    from verl_pepo.models import features

    features._KEPT_BYTES = kept_bytes
    worker, _ = build_actor(config)
    batch = as_batch(rows, worker.actor.model_config.processor, compute_loss=False)
    return worker.compute_log_prob(batch)["log_probs"].values(), len(worker.actor._store._kept)


def test_features_that_exceed_the_stores_budget_still_reach_the_model(tiny):
    config, rows = actor_config(tiny()), responses(load(tiny())[1], images=(1, 1))
    (log_probs, kept), (without_room, none) = (
        isolated(_log_probs_and_images_kept, config, rows, size) for size in (1 << 20, 1)
    )
    assert (kept, none) == (2, 0) and torch.equal(log_probs, without_room)
