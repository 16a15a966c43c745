"""In every layout that is allowed, Megatron's signals and update are those of a plain Hugging Face forward pass."""

import math
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests import plain
from tests.megatron_engine.models import N_LAYERS, save_splittable
from tests.megatron_engine.step import ENGINE, LEARNING_RATE, on_actor, sizes
from tests.processes import RankFailed
from tests.tiny_models import load
from tests.videos import image
from tests.workers.actor_step import ACTOR, MODEL, responses, scripted
from verl_pepo.config.plan import SIMILARITY
from verl_pepo.workers.signals import SECONDS

pytestmark = pytest.mark.megatron

NO_SEQUENCE = f"{ENGINE}.sequence_parallel=False"
PACKED = f"{MODEL}.use_remove_padding=True"
OWN_WIDTH = f"{ENGINE}.pad_bshd_to_minibatch_max=False"
UNEVEN = f"+{ENGINE}.override_transformer_config.num_layers_in_first_pipeline_stage=2"
DYNAMIC = (f"{ACTOR}.use_dynamic_bsz=True", f"{ACTOR}.ppo_max_token_len_per_gpu=140")
TRAINED_TOWER = f"{ACTOR}.freeze_vision_tower=False"
# Family, the tensor, pipeline and data-parallel sizes, and overrides. A second data-parallel rank gets only text.
LAYOUTS = {
    "one rank, trained tower": ("qwen2_5_vl", 1, 1, 1, TRAINED_TOWER),
    "tensor": ("qwen2_5_vl", 2, 1, 1, NO_SEQUENCE, OWN_WIDTH),
    "pipeline": ("qwen2_5_vl", 1, 2, 1),
    "sequence, data": ("qwen2_5_vl", 2, 1, 2),
    "sequence, pipeline, dynamic": ("qwen2_5_vl", 2, 2, 1, *DYNAMIC),
    "qwen3, sequence": ("qwen3_vl", 2, 1, 1),
    "qwen3, packed, tensor": ("qwen3_vl", 2, 1, 1, PACKED, NO_SEQUENCE),
    "qwen3, packed, sequence, pipeline, dynamic": ("qwen3_vl", 2, 2, 1, PACKED, *DYNAMIC),
    "qwen3, three uneven stages": ("qwen3_vl", 1, 3, 1, UNEVEN),
}


def pepo(first, last, measure):
    return {"adv_estimator": "pepo_grpo", "pepo": {"first_layer": first, "last_layer": last, "measure": measure}}


DEFAULT = pepo(1, N_LAYERS, "cosine")
# Some of these leave the first stage, or the last, without a layer to measure.
OTHERS = (
    pepo(0, 1, "cosine"),
    pepo(N_LAYERS, N_LAYERS, "l2"),
    pepo(2, N_LAYERS - 1, "l1"),
)


@pytest.fixture(scope="module")
def expected(tiny, tmp_path_factory):
    @cache
    def plain_step(family, with_tools=False):
        folder = save_splittable(tiny(family), tmp_path_factory.mktemp(family))
        model, processor = load(folder)
        turns = [([image(0)], [image(1), image(2)], []), ([], [image(3)], [])]
        rows = scripted(folder, turns) if with_tools else responses(processor)

        def forward(request):
            first, last, measure = request["pepo"].values()
            return [
                plain.forward(model, r.prompt_ids, r.response_ids, r.pixels, slice(first, last + 1), measure)
                for r in rows
            ]

        signals = forward(DEFAULT)
        advantages = [(row.reward - 0.5) * torch.linspace(1, 2, len(row.mask)) for row in rows]
        for row, advantage, found in zip(rows, advantages, signals, strict=True):
            (-(advantage * found.log_probs)[torch.tensor(row.mask).bool()].mean() / len(rows)).backward()
        return SimpleNamespace(
            folder=folder,
            rows=rows,
            signals=signals,
            others=[[found.similarity for found in forward(request)] for request in OTHERS],
            advantages=advantages,
            gradients={name: weight.grad for name, weight in model.named_parameters()},
        )

    return plain_step


def assert_rows_close(actual, wanted, atol=1e-4):
    assert_close(actual, [row.detach() for row in wanted], atol=atol, rtol=atol)


def checkpoint_name(name):
    """The part of a weight's name that Transformers' modules and its files agree on."""
    return name.removeprefix("model.").removeprefix("language_model.")


def whole_step(actor, rows, advantages):
    signals = actor.signals(rows, DEFAULT)
    others = [actor.signals(rows, request)[SIMILARITY] for request in OTHERS]
    return signals, others, actor.update(rows, advantages, signals["log_probs"])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_step_equals_the_plain_one(layout, expected):
    family, tensor, pipeline, data, *overrides = LAYOUTS[layout]
    want = expected(family)
    ranks = on_actor(
        whole_step,
        want.folder,
        *sizes(tensor, pipeline),
        *overrides,
        ranks=tensor * pipeline * data,
        rows=want.rows,
        advantages=want.advantages,
    )
    signals, others, update = next(rank for rank in ranks if rank[2].grad_norm is not None)

    assert_rows_close(signals[SIMILARITY], [found.similarity for found in want.signals])
    for name in ("entropy", "log_probs"):
        assert_rows_close(signals[name], [getattr(found, name) for found in want.signals])
    for actual, wanted in zip(others, want.others, strict=True):
        assert_rows_close(actual, wanted)
    assert len(signals[SECONDS]) == len(want.rows) and all(seconds > 0 for seconds in signals[SECONDS])

    changes = {checkpoint_name(name): change for name, change in update.change.items()}
    trained = {name: g for name, g in want.gradients.items() if TRAINED_TOWER in overrides or "visual" not in name}
    assert update.grad_norm == pytest.approx(float(torch.nn.utils.get_total_norm(trained.values())), rel=1e-3)
    for name, gradient in want.gradients.items():
        change, clear = changes[checkpoint_name(name)], gradient.abs() > 1e-4
        if name in trained:  # Adam's first step is the sign of the gradient
            assert_close(change[clear], -LEARNING_RATE * gradient[clear].sign(), atol=1e-5, rtol=0, msg=name)
        else:
            assert not change.any(), f"{name} is in the frozen tower"


@pytest.mark.parametrize(("family", "overrides"), [("qwen2_5_vl", ()), ("qwen3_vl", (PACKED,))])
def test_a_tools_image_counts_from_where_it_appears(family, overrides, expected):
    want = expected(family, with_tools=True)
    given = {"rows": want.rows, "advantages": want.advantages}
    signals, _, _ = on_actor(whole_step, want.folder, *sizes(2, 1), *overrides, ranks=2, **given)[0]
    for name, column in (("similarity", SIMILARITY), ("log_probs", "log_probs")):
        for row, found, wanted in zip(want.rows, signals[column], want.signals, strict=True):
            written = torch.tensor(row.mask).bool()
            assert_rows_close([found[written]], [getattr(wanted, name)[written]])


def masked_pass_and_loss_term(actor, rows):
    signals = actor.signals(rows, {"adv_estimator": "papo_grpo", "papo": {"mask_probability": 1.0}})
    no_advantages = [0 * row for row in signals["log_probs"]]
    return signals, actor.update(rows, no_advantages, signals["log_probs"], {"adv_estimator": "sft"}).grad_norm


def test_a_methods_masked_pass_and_loss_term(expected):
    want = expected("qwen2_5_vl")
    model, processor = load(want.folder)
    given = {"rows": want.rows}
    ranks = on_actor(masked_pass_and_loss_term, want.folder, *sizes(2, 2), ranks=4, **given)
    signals, grad_norm = next(rank for rank in ranks if rank[1] is not None)

    masked, kept = [], []
    for row in want.rows:
        black = [Image.new("RGB", image.size) for image in row.images]
        pixels = plain.pixels_in(processor.image_processor(black, return_tensors="pt")) if black else {}
        masked.append(plain.forward(model, row.prompt_ids, row.response_ids, pixels).log_probs)
        clean = plain.forward(model, row.prompt_ids, row.response_ids, row.pixels)
        kept.append(clean.log_probs[torch.tensor(row.mask).bool()])
    assert_rows_close(signals["masked_log_probs"], masked)
    (-torch.cat(kept).mean()).backward()
    gradients = [weight.grad for name, weight in model.named_parameters() if "visual" not in name]
    assert grad_norm == pytest.approx(float(torch.nn.utils.get_total_norm(gradients)), rel=1e-3)


def only_signals(actor, rows, request=DEFAULT):
    return actor.signals(rows, request)


def test_the_reference_gives_the_plain_log_probs(expected):
    want = expected("qwen2_5_vl")
    signals = on_actor(only_signals, want.folder, ranks=2, role="ref", rows=want.rows, request=None)[0]
    assert_rows_close(signals["log_probs"], [found.log_probs for found in want.signals])


def test_bfloat16_stays_close(expected):
    want = expected("qwen2_5_vl")
    signals = on_actor(only_signals, want.folder, ranks=2, float32=False, rows=want.rows)[0]
    assert_rows_close(signals[SIMILARITY], [found.similarity for found in want.signals], atol=2e-3)


def hooks_by_pass(actor, rows):
    from verl.utils.megatron_utils import unwrap_model

    (model,) = unwrap_model(actor.engine.module)
    decoder, seen = model.language_model.decoder, []
    tapped = [*decoder.layers, decoder.final_layernorm]
    decoder.register_forward_pre_hook(
        lambda *_: seen.append(sum(len(part._forward_hooks) + len(part._forward_pre_hooks) for part in tapped))
    )

    def during(run):
        seen.clear()
        return run(), set(seen)

    signals, asked = during(lambda: actor.signals(rows, DEFAULT))
    fields, unasked = during(lambda: actor.signals(rows, None))
    _, training = during(lambda: actor.update(rows, signals["entropy"], signals["log_probs"], DEFAULT))
    return asked, unasked, training, set(fields)


def test_only_the_requested_pass_has_hooks(expected):
    want = expected("qwen3_vl")
    [found] = on_actor(hooks_by_pass, want.folder, *sizes(1, 1), ranks=1, rows=want.rows)
    assert found == ({N_LAYERS}, {0}, {0}, {"entropy", "log_probs"})


def empty_updates(actor, rows):
    log_probs = actor.signals(rows, None)["log_probs"]
    not_finite = actor.update(rows, [row * math.nan for row in log_probs], log_probs)
    for row in rows:
        row.mask = [0] * len(row.mask)
    return not_finite, actor.update(rows, log_probs, log_probs)


def test_a_nan_gradient_or_a_wholly_masked_batch_changes_nothing(expected):
    want = expected("qwen3_vl")
    options = (*sizes(1, 1), "algorithm=pepo_dapo")
    [(not_finite, masked)] = on_actor(empty_updates, want.folder, *options, ranks=1, float32=False, rows=want.rows[:2])
    assert math.isnan(not_finite.grad_norm)
    assert masked.grad_norm == 0
    assert not any(change.any() for update in (not_finite, masked) for change in update.change.values())


def with_wider_padding(actor, rows):
    from verl.models.mcore import model_forward

    pad = model_forward.build_vlm_attn_mask_bshd
    model_forward.build_vlm_attn_mask_bshd = lambda *args, forced_max_seqlen: pad(*args, forced_max_seqlen + 1)
    return actor.signals(rows, DEFAULT)


def test_tokens_in_another_layout_are_an_error(expected):
    want = expected("qwen3_vl")
    with pytest.raises(RankFailed, match="positions by rows, where PEPO expects"):
        on_actor(with_wider_padding, want.folder, *sizes(1, 1), ranks=1, rows=want.rows)


def test_the_bridge_cannot_pack_qwen2_5(expected):
    """The reason for that refusal. When this fails on a newer bridge, the refusal can go."""
    want = expected("qwen2_5_vl")
    with pytest.raises(RankFailed, match=r"megatron/core/.*\n(.*\n)*(Runtime|Assertion)Error"):
        on_actor(only_signals, want.folder, *sizes(1, 1), PACKED, ranks=1, checked=False, rows=want.rows)


def rebuilt_without_freezing(actor):
    from megatron.bridge.models.qwen_vl.modelling_qwen3_vl.model import Qwen3VLModel

    Qwen3VLModel.freeze = lambda *args, **kwargs: None
    actor.engine.initialize()


def test_a_tower_that_stays_trainable_is_an_error(expected):
    with pytest.raises(RankFailed, match=r"freeze_vision_tower is set, but Megatron-Bridge left vision_model\."):
        on_actor(rebuilt_without_freezing, expected("qwen3_vl").folder, *sizes(1, 1), ranks=1)
