"""Every signal in every view, on the real actor and in `analyze`, against a plain forward pass."""

from functools import cache
from itertools import combinations

import pytest
import torch
from torch.testing import assert_close

from tests import plain
from tests.methods import every_signal, plain_views, reference
from tests.tiny_models import FAMILIES, load
from tests.workers.actor_step import ACTOR, OTHER, PACKED, only, responses, run_step
from tests.workers.test_modes import DYNAMIC, FSDP1, FUSED, ULYSSES
from verl_pepo.analysis.probe import Probe
from verl_pepo.checkpoints.model import Model
from verl_pepo.config import plan
from verl_pepo.evaluation.questions import Item
from verl_pepo.methods import Divergence, Entropy, LogProbs, Similarity, TruncatedEntropy
from verl_pepo.methods.loading import chosen
from verl_pepo.sampling import Sampled
from verl_pepo.sampling.generation import Generator
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.workers import views

FILE, MICRO = "pkg://tests.methods.every_signal", f"{ACTOR}.ppo_micro_batch_size_per_gpu"
MODES = {
    "prompts held for later micro-batches": (1, [f"{MICRO}=1"]),
    "no savings, two ranks": (2, only()),
    "shared prompts with every logit": (1, [*only("shared_prompts"), f"{MICRO}=4"]),
    "packed, dynamic, fused, two ranks": (2, PACKED + DYNAMIC + FUSED),
    "packed without savings": (1, [*PACKED, *only()]),
    "ulysses": (2, ULYSSES),
    "fsdp1, two ranks": (2, FSDP1),
}


def method_for(family):
    return chosen({"adv_estimator": "grpo", "method": FILE, "options": {"hides": family != "gemma3"}})


@torch.no_grad()
def plain_signal(signal, model, folder, row):
    if signal.reads_states:
        if not row.images:
            return torch.zeros(len(row.response_ids))
        pixels = plain_views.pixels_in(signal.view, row, folder) if signal.view else row.pixels
        if isinstance(signal, Similarity):
            return plain.forward(model, row.prompt_ids, row.response_ids, pixels).similarity
        ids = row.prompt_ids + row.response_ids
        layers = plain.outputs(model, ids, pixels).hidden_states
        is_image = torch.tensor(ids) == model.config.image_token_id
        if hasattr(model.model, "image_newline"):
            is_image &= (layers[0][0] != model.model.image_newline).any(1)
        pairs = ((layer[0, len(row.prompt_ids) :], layer[0, is_image]) for layer in layers[-2:])
        return sum(signal.from_states(*pair) for pair in pairs) / 2
    own, clean = (plain_views.distributions(model, folder, row, view) for view in (signal.view, None))
    drawn = own[range(len(own)), row.response_ids]
    match signal:
        case LogProbs():
            return drawn
        case Entropy():
            return reference.entropy(own)
        case TruncatedEntropy():
            return torch.tensor([reference.truncated_entropy(each.exp().tolist(), signal.top_p) for each in own])
        case Divergence(kind="js"):
            return reference.jensen_shannon(clean, own)
        case Divergence():
            p, q = (clean, own) if signal.kind == "kl" else (own, clean)
            return (p.exp() * (p - q)).sum(1)
    assert isinstance(signal, every_signal.Margin)
    return own.amax(1) - drawn


@pytest.fixture(scope="module")
def expected(tiny):
    @cache
    def of(family):
        (model, processor), folder = load(tiny(family)), tiny(family)
        rows = responses(processor, images=(1, 2, 0), sizes=(4, 2, 2), question="Question {}? " + "So. " * 20)
        columns = method_for(family).columns
        return rows, {signal: [plain_signal(signal, model, folder, row) for row in rows] for signal in columns}

    return of


def assert_the_actor_agrees(family, ranks, overrides, tiny, expected, prepare=None):
    (rows, want), checked = expected(family), method_for(family)
    options = f"algorithm.method={FILE}", f"algorithm.options.hides={checked.method.hides}"
    step = run_step(tiny(family), rows, *options, *overrides, ranks=ranks, prepare=prepare)
    assert step.sharing_passed is not False
    for signal, column in checked.columns.items():
        atol = 2e-6 if isinstance(signal, Divergence) else 1e-4
        assert_close(
            step.columns[column], want[signal], atol=atol, rtol=1e-4, msg=lambda text, s=signal: f"{s}: {text}"
        )
    assert step.columns.keys() == {*checked.columns.values(), "old_log_probs"}  # and no states have left the actor


def test_each_view_changes_the_distributions(expected):
    _, want = expected("qwen2_5_vl")
    log_probs = [rows[0] for signal, rows in want.items() if isinstance(signal, LogProbs)]
    assert min((one - other).abs().max() for one, other in combinations(log_probs, 2)) > 1e-2


@pytest.mark.parametrize("mode", MODES)
def test_in_each_mode_of_the_engine(mode, tiny, expected):
    assert_the_actor_agrees("qwen2_5_vl", *MODES[mode], tiny, expected)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "qwen2_5_vl"])
def test_in_each_family(family, tiny, expected):
    assert_the_actor_agrees(family, 1, [], tiny, expected)


def _hold_few_states():
    plan._CLEAN_STATES_BYTES = 1


@pytest.mark.parametrize("overrides", [(), ULYSSES], ids=["data parallel", "ulysses"])
def test_a_step_whose_clean_states_exceed_the_budget_goes_in_slices(overrides, tiny, expected):
    assert_the_actor_agrees("qwen2_5_vl", 2, overrides, tiny, expected, prepare=_hold_few_states)


@pytest.mark.parametrize("family", FAMILIES)
def test_analyze_measures_the_same(family, tiny, expected, monkeypatch):
    (rows, want), prompter = expected(family), Prompter(Model.find(str(tiny(family))))
    monkeypatch.setattr("verl_pepo.analysis.probe.Viewer", lambda *first, **_: views.Viewer(*first[:3], "0 1", 1, 1))
    generator = Generator(load(tiny(family))[0], prompter.processor)
    probe = Probe(generator, prompter, Similarity(), method_for(family).passes, 1.0)
    for index in (0, 4, 6):
        item = Item(**dict.fromkeys(Item._fields) | {"messages": rows[index].messages})
        (found,) = probe.measure(item, [Sampled(rows[index].response_ids, False)], OTHER)
        for signal, values in want.items():
            assert found.answers[signal] == pytest.approx(values[index].numpy(), abs=2e-4), signal
