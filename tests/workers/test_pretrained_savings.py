"""The savings on SmolVLM's published weights, whose activations are far larger than a random model's."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

from tests.processes import in_ranks
from tests.published import SMOLVLM, download
from tests.tiny_models import in_tower, load
from tests.workers.actor_step import ACTOR, MODEL, PACKED, actor_config, one_step, only, responses, update_error

pytestmark = pytest.mark.pretrained
BY_TOKENS = (f"{ACTOR}.use_dynamic_bsz=true", f"{MODEL}.enable_gradient_checkpointing=true")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """With one tile an image."""
    folder = tmp_path_factory.mktemp("smolvlm")
    model, processor = load(download(SMOLVLM))
    processor.image_processor.do_image_splitting = False
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    rows = responses(processor, images=(1, 0, 0), sizes=(3, 3, 2))
    yield SimpleNamespace(folder=folder, rows=[replace(row, reward=1.0) if row.group == 1 else row for row in rows])
    shutil.rmtree(folder)


def _without_weights(config, rows):
    step = one_step(config, rows)
    del step.weights, step.sent_to_rollout
    step.update = {name: change for name, change in step.update.items() if not in_tower(name)}
    return step if dist.get_rank() == 0 else None


def step_of(model, *overrides, ranks=1):
    config = actor_config(model.folder, f"{ACTOR}.ppo_micro_batch_size_per_gpu=1", *overrides)
    return in_ranks(_without_weights, config, model.rows, ranks=ranks, timeout=900)[0]


@pytest.fixture(scope="module")
def plain(model):
    return step_of(model, *only())


@pytest.mark.parametrize(("ranks", "mode"), [pytest.param(1, BY_TOKENS, marks=pytest.mark.slow), (2, PACKED)])
def test_the_step_is_that_without_savings(ranks, mode, model, plain):
    """Two ranks get groups of 3 and 1, and of 2 and 2."""
    step = step_of(model, *mode, ranks=ranks)
    for name in ("log_probs", "entropy", "similarity"):
        own, wanted = (torch.cat(getattr(side, name)) for side in (step, plain))
        print(f"largest difference in {name}: {(own - wanted).abs().max():.1e}")
        assert_close(own, wanted, atol=1e-5 if name == "similarity" else 1e-4, rtol=0)
    print(f"relative error of the update: {update_error(step, plain):.1e}")
    assert update_error(step, plain) < 1e-3
    assert torch.tensor(step.metrics["shared_token_fraction"]).mean() > 0.2
    assert torch.tensor(step.metrics["skipped_response_fraction"]).mean() >= 0.25
