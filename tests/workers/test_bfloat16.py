"""The paths that GPUs take with flash-attn, in bfloat16, against the plain formula in float32.

`VERL_PLATFORM=nvidia pytest -m gpu` runs them on one GPU or two. Without a GPU the first mode runs with stand-ins.
"""

import pytest
import torch

from tests.processes import ON_GPU
from tests.tiny_models import FAMILIES, in_tower, load
from tests.workers.actor_step import (
    ACTOR,
    MODEL,
    PACKED,
    attention_of,
    only,
    responses,
    run_step,
    run_steps,
    update_error,
)

ON_CPU = (*PACKED, f"{ACTOR}.fsdp_config.mixed_precision.param_dtype=bf16")
MODES = {
    "padded": (1, f"{MODEL}.use_remove_padding=False"),
    "fused": (1, f"{MODEL}.use_fused_kernels=True"),
    "two ranks": (2, f"{ACTOR}.fsdp_config.reshard_after_forward=False"),
    "fully sharded": (2, f"{ACTOR}.fsdp_config.reshard_after_forward=True"),
    "fsdp1": (2, f"{ACTOR}.strategy=fsdp"),
    "ulysses": (2, f"{ACTOR}.fsdp_config.ulysses_sequence_parallel_size=2"),
}


def compare(folder, want, *overrides, ranks=1):
    step = run_step(folder, want.rows, *overrides, ranks=ranks)
    error = (torch.cat(step.similarity) - torch.cat([found.similarity for found in want.signals])).abs().max()
    names = [name for name in want.gradients if not in_tower(name) and "lm_head" not in name]
    update, gradient = (torch.cat([side[name].flatten() for name in names]) for side in (step.update, want.gradients))
    relative = (update + gradient).norm() / gradient.norm()
    print(f"largest error in VS: {error:.1e}; relative error of the update: {relative:.1e}")
    assert error < 0.01 and relative < 0.05


@pytest.mark.parametrize("family", [pytest.param(name, marks=[pytest.mark.gpu] * ON_GPU) for name in FAMILIES])
def test_packed(family, tiny, expected):
    compare(tiny(family), expected(family), *(() if ON_GPU else ON_CPU), *attention_of(family))


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[pytest.mark.gpu] * (ON_GPU or name != "qwen2_5_vl"))
        for name in FAMILIES
        if name != "gemma3"
    ],
)
def test_shared_prompts_give_the_gradients_of_unshared_ones(family, tiny):
    """With a whole group in one forward pass, and with its prompt held for a pass of each response."""
    rows, mode = responses(load(tiny(family))[1], images=(1, 2), sizes=(5, 3)), () if ON_GPU else ON_CPU
    sizes = [(*mode, f"{ACTOR}.ppo_micro_batch_size_per_gpu={size}") for size in (8, 1)]
    plain, *shared = run_steps(tiny(family), rows, [(*mode, *only()), *sizes])
    errors = [update_error(step, plain) for step in shared]
    print("relative errors of the update:", *(f"{error:.1e}" for error in errors))
    assert all(step.sharing_passed for step in shared) and max(errors) < 0.03


@pytest.mark.gpu
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("family", FAMILIES)
def test_another_mode(family, mode, tiny, expected):
    ranks, override = MODES[mode]
    if (family, mode) == ("gemma3", "ulysses"):
        pytest.skip("refused at launch")
    if torch.cuda.device_count() < ranks:
        pytest.skip(f"needs {ranks} GPU(s)")
    compare(tiny(family), expected(family), override, *attention_of(family), ranks=ranks)
