"""Each method on numbers small enough to work by hand, and on awkward steps."""

import math
import random
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.methods import reference
from tests.methods.steps import padded, step_of
from verl_pepo.methods import Entropy, MaskedLogProbs, Similarity
from verl_pepo.methods.loading import built_in, chosen


def method(name, **options):
    return chosen({"adv_estimator": name, built_in()[name].section: options})


def logs(*rows):
    return [[math.log(value) for value in row] for row in rows]


def close(found, rows):
    assert_close(found, padded(rows).float(), atol=1e-5, rtol=0)


def papo_loss(probabilities, masked, **more):
    step = step_of(logs(probabilities), {MaskedLogProbs(): logs(masked)}, **more)
    log_probs = step.old_log_probs.clone().requires_grad_()
    total = sum(term.mean() for term in method("papo_dapo", gamma=0.01, eta=0.03).loss(log_probs, step).values())
    return total.item(), torch.autograd.grad(total, log_probs)[0]


def test_papo():
    value, gradient = papo_loss((0.5, 0.8), (0.25, 0.8))
    assert value == pytest.approx(0.036920, abs=1e-6)
    close(gradient, [[-0.0175, -0.015]])


def test_papo_has_no_perception_gradient_at_the_cap_or_without_an_image():
    close(papo_loss((0.5, 0.001), (1e-6, 0.9))[1], [[-0.015, -0.015]])
    close(papo_loss((0.5, 0.8), (0.25, 0.8), has_picture=[False])[1], [[-0.015, -0.015]])


def vppo_weights(*ratios, **options):
    step = step_of([[0.0] * len(row) for row in ratios], {MaskedLogProbs(): logs(*ratios)})
    return method("vppo", **options).credit(step).weights


def test_vppo():
    found = vppo_weights((1, 0.5, 2), (1, 0.8, 0.5), (0.25, 0.5, 2))
    close(found, [[0, 0.970709, 0.970709], [0, 0.9, 0.9], [1.129291, 0, 1.129291]])


def test_vppo_with_one_response_or_equal_ones_and_with_ties():
    close(vppo_weights((2, 1, 3)), [[1, 0, 1]])
    close(vppo_weights((2, 2, 2), (2, 2, 2.000001)), [[1, 1, 0], [1, 0, 1]])
    assert vppo_weights(range(2, 27), fraction=0.28).sum() == 7


def test_sft():
    step = step_of(logs((0.5, 0.25), (0.5,)), {})
    (term,) = method("sft").loss(step.old_log_probs, step).values()
    assert term.sum() / step.mask.sum() == pytest.approx(0.924196, abs=1e-6)
    texts = [method("sft").response("A320", instruction) for instruction in ("geometry", "boxed", "none")]
    assert texts == ["<answer>A320</answer>", r"\boxed{A320}", "A320"]


def random_step(seed=0):
    """Groups of three responses, and the last group has no image."""
    rng = random.Random(seed)
    lengths = [rng.randint(3, 40) for _ in range(11)] + [1]
    rng.shuffle(lengths)
    old, masked, entropy = ([[-rng.random() for _ in range(length)] for length in lengths] for _ in range(3))
    cosines = [[rng.uniform(-0.2, 0.6) * (at < 9) for _ in range(length)] for at, length in enumerate(lengths)]
    answers = {MaskedLogProbs(): masked, Entropy(): entropy, Similarity(): cosines}
    return step_of(old, answers, [at // 3 for at in range(12)], [at < 9 for at in range(12)])


def rows_of(values, step):
    return [row[mask].tolist() for row, mask in zip(values, step.mask, strict=True)]


@pytest.mark.parametrize("seed", range(5))
def test_vppo_equals_the_plain_formula_and_leaves_text_only_rows_alone(seed):
    step = random_step(seed)
    want = reference.vppo_weights(
        rows_of(reference.k3((step.masked_log_probs - step.old_log_probs).double()), step)[:9]
    )
    close(method("vppo").credit(step).weights, want + rows_of(step.mask.float(), step)[9:])


@pytest.mark.parametrize("name", built_in())
def test_neither_order_nor_padding_nor_a_tools_turn_changes_the_weights(name):
    step, order = random_step(), torch.randperm(12, generator=torch.Generator().manual_seed(0))

    def moved(values, filler):
        """Shuffled, with a masked row at the end and masked columns in the middle."""
        values = torch.cat([values[order], torch.full_like(values[:1], filler)])
        gap = torch.full_like(values[..., :3], filler)
        return torch.cat([values[:, :2], gap, values[:, 2:]], 1) if values.dim() == 2 else values

    other = replace(
        step,
        answers={kind: moved(values, -7) for kind, values in step.answers.items()},
        **{
            name: moved(getattr(step, name), 0) for name in ("mask", "old_log_probs", "groups", "rewards", "advantages")
        },
        has_picture=moved(step.has_picture, 1),
    )
    assert_close(method(name).credit(other).advantages, moved(method(name).credit(step).advantages, 0))


@pytest.mark.parametrize("name", built_in())
def test_a_step_that_is_masked_throughout(name):
    step = replace(step := random_step(), mask=torch.zeros_like(step.mask))
    credit = method(name).credit(step)
    assert not credit.advantages.any() and all(map(math.isfinite, method(name).metrics(step, credit).values()))
