"""Each family's log-probs, VS and update under `hardware=gpu`, against a plain forward pass in float32 on the CPU."""

import torch

from benchmarks import runs
from benchmarks.stages import checked
from tests.processes import isolated
from tests.tiny_models import FAMILIES, in_tower, load, save_tiny
from tests.workers.actor_step import ACTOR, BARE_GRADIENT, MODEL, attention_of, one_step, only, plain_step, responses
from verl_pepo.versions import installed_version
from verl_pepo.workers.savings.attention import BUILT_IN

VARIANTS = {
    "no savings": only(),
    "savings": [],
    "savings, prompts cached": [f"{ACTOR}.ppo_micro_batch_size_per_gpu=1"],
}
LIMITS = {"log-probs, largest error": 0.03, "VS, largest error": 0.01, "update, relative error": 0.05}


def match_float32(machine):
    plain, calls = {}, {}
    for family in FAMILIES:
        folder = save_tiny(family, machine.work / family)
        model, processor = load(folder)
        plain[family] = plain_step(model, responses(processor))
        base = [*machine.overrides(), *BARE_GRADIENT, *runs.quoted({f"{MODEL}.path": folder}), *attention_of(family)]
        for variant, overrides in VARIANTS.items():
            calls[family, variant] = machine.config([*base, *overrides]), plain[family].rows
    steps = isolated(_steps, calls, timeout=3600)

    for variant in VARIANTS:
        errors = {family: _errors(steps[family, variant], plain[family]) for family in FAMILIES}
        print(variant, errors)
        for column, (name, limit) in enumerate(LIMITS.items()):
            error, family = max((own[column], family) for family, own in errors.items())
            yield checked(f"{variant}: {name}", f"{error:.4f} ({family})", f"below {limit}", error < limit)
    kernels = {step.sharing_kernel for step in steps.values()} - {None}
    wanted = "flash_attention_2" if installed_version("flash-attn") else BUILT_IN
    yield checked("attention for shared prompts", ", ".join(sorted(kernels)), wanted, kernels == {wanted})


def _steps(calls):
    return {key: one_step(config, rows) for key, (config, rows) in calls.items()}


def _errors(step, plain):
    """In the order of LIMITS, with NaN as infinity."""
    errors = [
        (torch.cat(getattr(step, name)) - torch.cat([getattr(found, name) for found in plain.signals])).abs().max()
        for name in ("log_probs", "similarity")
    ]
    names = [name for name in plain.gradients if not in_tower(name)]
    update, gradient = (torch.cat([side[name].flatten() for name in names]) for side in (step.update, plain.gradients))
    errors.append((update + gradient).norm() / gradient.norm())
    return [float(error.detach().nan_to_num(torch.inf)) for error in errors]
