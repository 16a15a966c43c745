"""Each method on numbers small enough to work by hand, and on awkward steps."""

import math
import random
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.methods import reference
from tests.methods.steps import padded, step_of
from verl_pepo.methods import Entropy, MaskedLogProbs, Predictions, Similarity, TruncatedEntropy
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


def step_for(checked, old_log_probs, *signals):
    return step_of(old_log_probs, dict(zip(checked.columns, signals, strict=True)))


def test_tor():
    step = step_for(tor := method("tor"), [[-3.0] * 5], [[0.9, 0.1, 0.5, 0.2, 0]], [[-1, -3.1, -3, -4, -2.7]])
    close(tor.credit(step).weights, [[1, 0, 1, 0.5, 0]])
    predictions = Predictions(torch.zeros(2), torch.tensor([[0.16, 0.5, 0.04, 0.3], [0.96, 0.02, 0.01, 0.01]]).log())
    assert TruncatedEntropy().from_predictions(predictions).tolist() == [pytest.approx(1.001864, abs=1e-6), 0]


def test_tor_breaks_ties_at_random_and_in_any_order():
    zeros = [[0.0] * 50] * 4
    step = replace(step_for(tor := method("tor"), zeros, zeros, zeros), has_picture=torch.zeros(4).bool())
    weights = tor.credit(step).weights
    assert weights.sum() == 60 and weights.any(1).all()
    assert tor.credit(replace(step, token_ids=step.token_ids.flip(0))).weights.equal(weights.flip(0))
    assert not tor.credit(replace(step, number=2)).weights.equal(weights)


@pytest.mark.parametrize(
    ("variant", "want"), [("paper", [0, 0.115789, 0.893702, 2.990509]), ("code", [0.1, 1, 1.654726, 3])]
)
def test_pgpo(variant, want):
    pgpo = method("pgpo", variant=variant)
    step = step_for(pgpo, [[0.0] * 4, [0.0] * 2, [0.0]], logs((1, 0.8, 0.5, 0.25), (0.5, 0.5), (0.3,)))
    close(pgpo.credit(step).weights, [want, [1, 1], [1]])


def test_vepo():
    clean, noisy = (
        torch.tensor([[p, 1 - p] for p in row]).log() for row in ((0.5, 0.9, 0.7, 0.6), (0.6, 0.2, 0.95, 0.6))
    )
    *_, divergence = (vepo := method("vepo")).columns
    signals = (
        reference.entropy(clean),
        reference.entropy(noisy),
        divergence.from_predictions(Predictions(None, noisy, clean)),
    )
    step = step_for(vepo, [[0.0] * 4], *([each] for each in signals))
    close(vepo.method.scores(step).float(), [[0.027610, 0, 0.776444, 0]])
    close(vepo.credit(step).weights, [[0, 0, 4, 0]])


def test_dvrp():
    step = step_for(dvrp := method("dvrp"), logs((0.5, 0.8)), logs((0.25, 0.8)), logs((0.4, 0.6)))
    log_probs = step.old_log_probs.clone().requires_grad_()
    terms = {name: term.mean() for name, term in dvrp.loss(log_probs, step).items()}
    assert (terms["perception"] + terms["robustness"]).item() == pytest.approx(-0.000662, abs=1e-6)
    assert torch.autograd.grad(sum(terms.values()), log_probs)[0].tolist() == [pytest.approx([-0.0015, 0.00125])]
    assert [dvrp.views[1].level_at(number, 2) for number in range(3)] == [496, 250, 3]


def test_noisy_rollout():
    views = method("noisy_rollout").rollout_views(12)
    assert views[:6] == [None] * 6 and len(set(views[6:])) == 1
    assert [views[-1].level_at(number, 60) for number in (1, 30, 40, 50)] == [499, 496, 250, 3]


def random_step(seed=0):
    """Groups of three responses, and the last group has no image."""
    rng = random.Random(seed)
    lengths = [rng.randint(3, 40) for _ in range(11)] + [1]
    rng.shuffle(lengths)
    old, masked, entropy = ([[-rng.random() for _ in range(length)] for length in lengths] for _ in range(3))
    cosines = [[rng.uniform(-0.2, 0.6) * (at < 9) for _ in range(length)] for at, length in enumerate(lengths)]
    answers = {MaskedLogProbs(): masked, Entropy(): entropy, Similarity(): cosines}
    return step_of(old, answers, [at // 3 for at in range(12)], [at < 9 for at in range(12)])


def random_step_for(name):
    step, stream = random_step(), torch.Generator().manual_seed(0)
    answers = {signal: -torch.rand(step.mask.shape, generator=stream) for signal in method(name).columns}
    return replace(step, answers=answers)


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
    step, order = random_step_for(name), torch.randperm(12, generator=torch.Generator().manual_seed(0))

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
        token_ids=moved(step.token_ids, 5),
        has_picture=moved(step.has_picture, 1),
    )
    assert_close(method(name).credit(other).advantages, moved(method(name).credit(step).advantages, 0))


@pytest.mark.parametrize("name", built_in())
def test_a_step_that_is_masked_throughout(name):
    step = replace(step := random_step_for(name), mask=torch.zeros_like(step.mask))
    credit = method(name).credit(step)
    assert not credit.advantages.any() and all(map(math.isfinite, method(name).metrics(step, credit).values()))


@pytest.mark.parametrize("name", ["sft", "pepo_grpo", "pgpo"])
def test_weights_that_the_actor_may_compute_stay_on_its_device(name):
    """PyTorch's meta device stands for a GPU: it refuses to mix with the CPU in the same way."""
    step, rule = random_step_for(name), method(name).method
    moved = {field: value.to("meta") for field, value in vars(step).items() if isinstance(value, torch.Tensor)}
    step = replace(step, **moved, answers={signal: values.to("meta") for signal, values in step.answers.items()})
    weights = rule.weights(step)
    assert weights.is_meta and rule.advantages(step, weights).is_meta
