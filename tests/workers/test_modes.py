"""In every mode of the engine, the signals, the advantages and the update are those of a plain forward pass."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.testing import assert_close

from tests import plain
from tests.processes import RankFailed
from tests.tiny_models import FAMILIES, in_tower, load
from tests.workers.actor_step import ACTOR, MODEL, PACKED, STAND_INS, attention_of, run_step

DYNAMIC = (f"{ACTOR}.use_dynamic_bsz=True", f"{ACTOR}.ppo_max_token_len_per_gpu=140")
FUSED = (f"{MODEL}.use_fused_kernels=True",)
CHECKPOINTING = (f"{MODEL}.enable_gradient_checkpointing=True",)
ULYSSES = (*PACKED, f"{ACTOR}.fsdp_config.ulysses_sequence_parallel_size=2")
STATIC = (f"{ACTOR}.fsdp_config.pad_to_length=True", f"{ACTOR}.fsdp_config.pad_to_length_bucket=64")
ZERO_2 = (f"{ACTOR}.fsdp_config.reshard_after_forward=False",)
OWN_PASS = ("actor_rollout_ref.savings.single_pass=false",)
FSDP1 = (STAND_INS, f"{ACTOR}.strategy=fsdp")
LORA = (f"{MODEL}.lora_rank=4", f"{MODEL}.lora.merge=True")
# Ranks and overrides. On two data-parallel ranks, the second gets only text.
MODES = {
    "padded": (1, ()),
    "padded, checkpointing, two ranks": (2, CHECKPOINTING),
    "padded, fused": (1, FUSED),
    "packed as on GPUs, two ranks": (2, PACKED + CHECKPOINTING + ZERO_2),
    "packed, dynamic, fused, two ranks": (2, PACKED + DYNAMIC + FUSED),
    "ulysses": (2, ULYSSES),
    "ulysses, fused, static length, own pass": (2, ULYSSES + FUSED + STATIC + OWN_PASS),
    "fsdp1, two ranks": (2, FSDP1),
}
IN_EVERY_MODE, FOR_EVERY_FAMILY = ("qwen2_5_vl", "idefics3"), ("padded", "packed as on GPUs, two ranks")


def assert_rows_close(actual, expected):
    assert_close(actual, [row.detach() for row in expected], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("family", "mode"),
    [
        pytest.param(
            family, mode, marks=() if family in IN_EVERY_MODE or mode in FOR_EVERY_FAMILY else pytest.mark.slow
        )
        for family in FAMILIES
        for mode in MODES
    ],
)
def test_a_step_equals_the_plain_one(family, mode, tiny, expected):
    ranks, overrides = MODES[mode]
    want = expected(family)
    if family == "gemma3" and "ulysses" in mode:
        with pytest.raises(RankFailed, match="Ulysses needs it"):
            run_step(tiny(family), want.rows, *overrides, ranks=ranks)
        return
    step = run_step(tiny(family), want.rows, *overrides, *attention_of(family), ranks=ranks)

    for name in ("similarity", "entropy", "log_probs"):
        assert_rows_close(getattr(step, name), [getattr(found, name) for found in want.signals])
    assert_rows_close(step.advantages, want.advantages)
    for name, gradient in want.gradients.items():
        if not in_tower(name):
            assert_close(step.update[name], -gradient, atol=2e-5, rtol=1e-3, msg=lambda text, n=name: f"{n}: {text}")
        else:
            assert not step.update[name].any(), f"{name} is in the frozen tower"


@pytest.mark.parametrize("family", FAMILIES)
def test_lora_similarity_is_that_of_the_merged_model(family, tiny, expected):
    rows = expected(family).rows
    step = run_step(tiny(family), rows, *PACKED, *attention_of(family), *ZERO_2, *LORA, ranks=2)
    model, _ = load(tiny(family))
    model = get_peft_model(model, LoraConfig(r=4, lora_alpha=16, target_modules="all-linear"))
    model.load_state_dict(step.weights)
    model = model.merge_and_unload()

    merged = [plain.forward(model, row.prompt_ids, row.response_ids, row.pixels).similarity for row in rows]
    assert_rows_close(step.later_similarity, merged)
    assert (step.later_similarity[0] - step.similarity[0]).abs().max() > 1e-3
    sent = {
        name.replace("vision_tower.vision_model.", "vision_tower."): value
        for name, value in step.sent_to_rollout.items()
    }
    assert (sent.keys() != step.sent_to_rollout.keys()) == (family in ("gemma3", "llava_onevision"))
    assert_close(sent, model.state_dict())
    assert not any(change.any() for name, change in step.update.items() if in_tower(name))


@pytest.mark.parametrize(
    ("family", "options", "layers", "measure", "mode"),
    [
        ("qwen2_5_vl", ["preset=released"], slice(0, None), "cosine", "padded"),
        ("qwen3_vl", ["algorithm.pepo.first_layer=0", "algorithm.pepo.last_layer=1"], slice(0, 2), "cosine", "ulysses"),
        ("internvl", ["algorithm.pepo.first_layer=3", "algorithm.pepo.measure=l2"], slice(3, 4), "l2", "ulysses"),
        ("qwen2_5_vl", ["algorithm.pepo.last_layer=2", "algorithm.pepo.measure=l1"], slice(1, 3), "l1", "padded"),
    ],
)
def test_layers_and_measures(family, options, layers, measure, mode, tiny, expected):
    ranks, overrides = MODES[mode]
    rows, (model, _) = expected(family).rows, load(tiny(family))
    step = run_step(tiny(family), rows, *overrides, *options, ranks=ranks)

    want = [plain.forward(model, row.prompt_ids, row.response_ids, row.pixels, layers, measure) for row in rows]
    assert_rows_close(step.similarity, [found.similarity for found in want])
    assert not torch.allclose(step.advantages[0], expected(family).advantages[0], atol=1e-4)
