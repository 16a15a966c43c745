"""With videos, and with images that tools return, a step is that of a plain forward pass and all pairs of tokens."""

from collections import Counter
from functools import cache

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from tests.processes import isolated
from tests.tiny_models import FAMILIES, VIDEO_FAMILIES, in_tower, load
from tests.videos import image, video
from tests.workers.actor_step import (
    ACTOR,
    MODEL,
    PACKED,
    SAVINGS,
    actor_config,
    as_batch,
    attention_of,
    build_actor,
    only,
    plain_step,
    run_step,
    run_steps,
    scripted,
)

FOUR_AT_ONCE = f"{ACTOR}.ppo_micro_batch_size_per_gpu=4"
IN_CI = {*VIDEO_FAMILIES, "gemma3"} - {"qwen2_vl"}
ULYSSES = f"{ACTOR}.fsdp_config.ulysses_sequence_parallel_size=2"


@pytest.fixture(scope="module")
def expected(tiny):
    """On two ranks, the first gets the videos if the family takes any."""

    @cache
    def step(family):
        prompts = [
            ([image(0)], [image(1), image(2)], []),
            ([], [image(3)], [image(4)]),
            ([],),
            ([image(5)],),
        ]
        if family in VIDEO_FAMILIES:
            others = video(4, seed=2), image(6), video(4, 0.5, seed=3, width=112)
            prompts[:0] = [([video(6, 2.4)],), ([video(6, 5.0)],), (others,), ([video(1 + 2 * ("qwen" in family))],)]
        if family in VIDEO_FAMILIES and family != "smolvlm":  # whose tool's turn would have to be unsplit here
            prompts[0] += [image(7)], []
        return plain_step(load(tiny(family))[0], scripted(tiny(family), prompts))

    return step


def assert_plain(step, want):
    for name in ("similarity", "entropy", "log_probs"):
        for row, found, wanted in zip(want.rows, getattr(step, name), want.signals, strict=True):
            written = torch.tensor(row.mask).bool()
            assert_close(found[written], getattr(wanted, name).detach()[written], atol=1e-4, rtol=0)
    assert_close(step.advantages, want.advantages, atol=1e-4, rtol=0)
    for name, gradient in want.gradients.items():
        if not in_tower(name):
            assert_close(step.update[name], -gradient, atol=2e-5, rtol=1e-3, msg=lambda text, n=name: f"{n}: {text}")


@pytest.mark.parametrize(("ranks", "mode"), [(1, ()), (2, PACKED)], ids=["one rank, padded", "two ranks, packed"])
@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name not in IN_CI)) for name in FAMILIES]
)
def test_a_step_equals_the_plain_one_with_and_without_the_savings(family, ranks, mode, tiny, expected):
    want, options = expected(family), (*mode, *attention_of(family), FOUR_AT_ONCE)
    for step in run_steps(tiny(family), want.rows, [(*options, *only()), options], ranks):
        assert_plain(step, want)


def test_under_ulysses_and_fused_kernels(tiny, expected):
    want = expected("qwen2_5_vl")
    assert_plain(run_step(tiny(), want.rows, *PACKED, ULYSSES, f"{MODEL}.use_fused_kernels=True", ranks=2), want)


@pytest.mark.parametrize(("method", "measure"), [("vgpo", "centroid"), ("pepo_grpo", "l2")])
def test_other_measures(method, measure, tiny, expected):
    rows, model = expected("qwen2_5_vl").rows, load(tiny())[0]
    layers, chosen = (slice(-1, None), []) if method == "vgpo" else (slice(1, None), ["algorithm.pepo.measure=l2"])
    step = run_step(tiny(), rows, f"algorithm={method}", *chosen)
    for row, found, advantages in zip(rows, step.similarity, step.advantages, strict=True):
        written = torch.tensor(row.mask).bool()
        want = plain.forward(model, row.prompt_ids, row.response_ids, row.pixels, layers, measure).similarity
        assert_close(found[written], want[written], atol=1e-4, rtol=0)
        assert not advantages[~written].any()
        assert (len(advantages[written].unique()) > 1) == bool(row.pixels)


def _work(config, rows):
    worker, _ = build_actor(config)
    model, processor, counts = worker.actor.engine.module, worker.actor.model_config.processor, Counter()
    worker.compute_log_prob(as_batch(rows[:2], processor, compute_loss=False))  # the probe and the self-check
    for name, part in (("tower", model.model.visual.patch_embed), ("decoder", model.get_decoder().norm)):
        part.register_forward_pre_hook(lambda _, args, name=name: counts.update({name: args[0].shape[:-1].numel()}))
    for _ in range(2):
        worker.compute_log_prob(as_batch(rows[2:], processor, compute_loss=False))
    return dict(counts)


def test_a_video_is_encoded_once_and_its_prompt_is_shared(tiny):
    rows = scripted(tiny(), [([video(4)],), ([video(4, seed=1)],)])
    first, second = rows[2:]
    tokens = len(first.prompt_ids) + len(first.response_ids) + len(second.response_ids)
    patches = len(first.pixels["pixel_values_videos"])
    assert isolated(_work, actor_config(tiny(), *only(*SAVINGS)), rows) == {"tower": patches, "decoder": 2 * tokens}
