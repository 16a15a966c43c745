"""A method's update on the real actor equals the gradient of its formula on a plain Hugging Face model."""

from functools import cache

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from tests.methods import plain_views, reference
from tests.tiny_models import FAMILIES, load
from tests.workers.actor_step import ACTOR, PACKED, only, responses, run_step, run_steps
from verl_pepo.methods import Hidden, Masked, Noised, PixelNoise, Removed
from verl_pepo.methods.loading import chosen

METHODS = ("papo_grpo", "papo_dapo", "vppo", "vgpo", "sft", "tor", "pgpo", "vepo", "dvrp", "noisy_rollout")
VIEWS = {  # at the last step
    "tor": [Removed()],
    "pgpo": [Hidden()],
    "vepo": [PixelNoise(6.93)],
    "dvrp": [Masked(0.6, 14, after_resizing=False), Noised(3)],
    "noisy_rollout": [],
}
MICRO = f"{ACTOR}.ppo_micro_batch_size_per_gpu"
PAPO = {"papo_grpo": (0.02, 0), "papo_dapo": (0.01, 0.03)}  # gamma and eta


def masked_pixels(name, row, folder):
    (view,) = chosen({"adv_estimator": name}).views
    return plain_views.pixels_in(view, row, folder)


def rival_terms(name, model, folder, rows):
    """Each response's token weights, and what is added to its tokens' loss. The rows with an image come first."""
    clean, in_views = [], []
    for row in rows:
        mask = torch.tensor(row.mask).bool()
        found = [plain_views.distributions(model, folder, row, view)[mask] for view in (None, *VIEWS[name])]
        drawn = [each[range(len(each)), torch.tensor(row.response_ids)[mask]] for each in found]
        clean.append((found[0], drawn[0]))
        in_views.append([(each.detach(), own.detach()) for each, own in zip(found[1:], drawn[1:], strict=True)])
    seen = [(*own, *views[0]) for own, views, row in zip(clean, in_views, rows, strict=True) if row.images and views]
    weights, added = [[1.0] * len(drawn) for _, drawn in clean], [0] * len(rows)
    if name == "tor":
        entropies = [[reference.truncated_entropy(each.exp().tolist()) for each in whole] for whole, _ in clean]
        weights = reference.tor_weights(entropies, [(m - o).abs().tolist() for _, o, _, m in seen])
    if name == "pgpo":
        weights[: len(seen)] = [reference.pgpo_weights(reference.k3((m - o).double()).tolist()) for _, o, _, m in seen]
    if name == "vepo":
        kept = []
        for p, _, q, _ in seen:
            signals = reference.jensen_shannon(p, q), (reference.entropy(p) - reference.entropy(q)).abs()
            kept.append(reference.vepo_kept(*(each.tolist() for each in (*signals, reference.entropy(p)))))
        weights[: len(seen)] = [[each * sum(map(len, kept)) / sum(map(sum, kept)) for each in row] for row in kept]
    if name in ("vepo", "noisy_rollout"):
        added = [-0.001 * reference.entropy(whole) for whole, _ in clean]
    if name == "dvrp":
        pairs = zip(clean, in_views, strict=True)
        added = [
            0.01 * (reference.k3(n - o) - reference.k3(m - o)) - 0.05 * (m + n) for (_, o), ((_, m), (_, n)) in pairs
        ]
    return weights, added


def plain_loss(name, model, folder, rows):
    old, cosines, masked = [], [], []
    for row in rows:
        mask, tokens = torch.tensor(row.mask).bool(), (row.prompt_ids, row.response_ids)
        found = plain.forward(model, *tokens, row.pixels, slice(-1, None), "centroid")
        old.append(found.log_probs[mask])
        cosines.append(found.similarity[mask].tolist())
        if name in (*PAPO, "vppo"):
            masked.append(plain.forward(model, *tokens, masked_pixels(name, row, folder)).log_probs[mask].detach())
    with_image = sum(bool(row.images) for row in rows)  # they come first
    weights, added = [[1.0] * len(row) for row in old], [0] * len(rows)
    if name in VIEWS:
        weights, added = rival_terms(name, model, folder, rows)
    if name == "vppo":
        dependences = [reference.k3((m - o).double()).tolist() for m, o in zip(masked, old, strict=True)]
        weights[:with_image] = reference.vppo_weights(dependences[:with_image])
    if name == "vgpo":
        weights[:with_image] = reference.vgpo_weights(cosines[:with_image], [row.group for row in rows[:with_image]])

    total = 0
    for at, (row, log_probs) in enumerate(zip(rows, old, strict=True)):
        advantages = torch.tensor(weights[at]) * (row.reward - 0.5) / 0.5**0.5
        terms = -log_probs if name == "sft" else -advantages * (log_probs - log_probs.detach()).exp()
        if name in PAPO:
            gamma, eta = PAPO[name]
            terms = terms - gamma * reference.k3(masked[at] - log_probs) - eta * (log_probs + masked[at])
        total += (terms + added[at] - 0.06 * log_probs * (name == "vppo")).sum()
    return total / sum(map(len, old))


@pytest.fixture(scope="module")
def rows(tiny):
    return responses(load(tiny())[1], lengths=(9, 4, 14, 12, 7, 5, 1, 6))


@pytest.fixture(scope="module")
def steps(tiny, rows):
    """One rank has every saving that applies. Two have none, packed micro-batches of one, and the rows in reverse."""

    @cache
    def run(ranks):
        more = [f"{MICRO}=4"] if ranks == 1 else [f"{MICRO}=1", *only(), *PACKED]
        variants, order = [[f"algorithm={name}", *more] for name in METHODS], rows if ranks == 1 else rows[::-1]
        return dict(zip(METHODS, run_steps(tiny(), order, variants, ranks), strict=True))

    return run


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", METHODS)
def test_the_update_is_the_plain_gradient(tiny, rows, steps, name, ranks):
    model, _ = load(tiny())
    (loss := plain_loss(name, model, tiny(), rows)).backward()
    step = steps(ranks)[name]
    assert step.metrics["loss"][0] == pytest.approx(loss.item(), abs=1e-5)
    for weight_name, weight in model.named_parameters():
        frozen = name in ("sft", *VIEWS) and "visual" in weight_name
        assert_close(step.update[weight_name], -weight.grad * (not frozen), atol=5e-6, rtol=1e-4, msg=weight_name)


def test_switching_off_any_term_changes_the_gradient(tiny, rows, steps):
    off = [
        *[("papo_grpo", "papo.gamma=0"), ("papo_dapo", "papo.gamma=0"), ("papo_dapo", "papo.eta=0")],
        *[("vppo", f"vppo.{option}") for option in ("fraction=1", "min_factor=1", "entropy_penalty=0")],
        *[("vgpo", f"vgpo.{option}") for option in ("boost=0", "token_factor=false", "response_factor=false")],
        *[("tor", "tor.perception_weight=1"), ("pgpo", "pgpo.variant=code"), ("vepo", "vepo.fraction=1")],
        *[("dvrp", "dvrp.perception=0"), ("dvrp", "dvrp.steepness=0.1")],
    ]
    variants = [[f"algorithm={name}", f"algorithm.{option}", f"{MICRO}=4"] for name, option in off]
    for (name, option), step in zip(off, run_steps(tiny(), rows, variants), strict=True):
        whole = steps(1)[name].update
        assert max((step.update[key] - whole[key]).abs().max() for key in whole) > 5e-5, option


@pytest.mark.parametrize(
    "family", [pytest.param(name, marks=[pytest.mark.slow] * (name != "idefics3")) for name in FAMILIES]
)
def test_a_masked_image_is_neither_cached_nor_shared_as_the_clean_one(tiny, family):
    model, processor = load(tiny(family))
    rows = responses(processor, images=(1, 2))
    step = run_step(tiny(family), rows, "algorithm=vppo", f"{ACTOR}.freeze_vision_tower=true", f"{MICRO}=4")
    for row, clean, masked in zip(rows, step.log_probs, step.masked_log_probs, strict=True):
        for pixels, found in ((row.pixels, clean), (masked_pixels("vppo", row, tiny(family)), masked)):
            assert_close(
                found, plain.forward(model, row.prompt_ids, row.response_ids, pixels).log_probs, atol=1e-4, rtol=0
            )
        assert (clean - masked).abs().max() > 1e-3
