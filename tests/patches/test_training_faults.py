"""Each patch's fault, without the patch. tests/workers runs the same steps with it."""

from functools import partial
from importlib import import_module

import pytest
import torch

from tests.memory import peak_bytes
from tests.methods.steps import nested
from tests.processes import RankFailed, in_ranks
from tests.tiny_models import load
from tests.workers.actor_step import ACTOR, MODEL, actor_config, as_batch, build_actor, only, responses, run_step
from verl_pepo.patches import unfused_adamw


def _disable(patch, function):
    setattr(import_module(f"verl_pepo.patches.{patch}"), function, lambda *args: args[0] if args else None)


def step_without(patch, function, folder, *overrides, **rows):
    prepare = partial(_disable, patch, function)
    return run_step(folder, responses(load(folder)[1], **rows), *only(), *overrides, prepare=prepare)


def test_equal_length_batches(tiny):
    with pytest.raises(RankFailed, match="RuntimeError"):
        step_without("equal_length_batches", "repair", tiny(), images=(1,), lengths=(1,))


def test_text_only_batches(tiny):
    with pytest.raises(RankFailed, match="no attribute 'mean'"):
        step_without("text_only_batches", "apply", tiny(), images=(0,))


def test_frozen_vision_tower(tiny):
    step = step_without("frozen_vision_tower", "freeze", tiny(), images=(1,))
    assert step.update["model.visual.patch_embed.proj.weight"].any()


def test_fused_output_layer(tiny):
    with pytest.raises(RankFailed, match=r"mixed torch\.Tensor and DTensor"):
        step_without("fused_output_layer", "apply", tiny(), f"{MODEL}.use_fused_kernels=True", images=(1,))


def test_nested_fsdp_units(tiny):
    with pytest.raises(RankFailed, match=r"mixed torch\.Tensor and DTensor"):
        step_without("nested_fsdp_units", "apply", tiny("llava_onevision"), images=(1,))


def test_rounded_adapters(tiny):
    lora = f"{MODEL}.lora_rank=4", f"{MODEL}.lora.merge=True", f"{ACTOR}.fsdp_config.model_dtype=bf16"
    # Weight decay alone moves each of the adapters' weights, by a thousandth of itself.
    overrides = *lora, f"{ACTOR}.fsdp_config.mixed_precision.param_dtype=bf16", f"{ACTOR}.optim.weight_decay=0.001"
    rows = {"images": (1,), "lengths": (2, 3)}

    def moved(step):
        return [change.any() for name, change in step.update.items() if "language" in name and "lora_A" in name]

    assert not any(moved(step_without("rounded_adapters", "apply", tiny(), *overrides, **rows)))
    patched = moved(run_step(tiny(), responses(load(tiny())[1], **rows), *overrides))
    assert patched and all(patched)


def _update_after_reference(config, rows, patched):
    if not patched:
        _disable("reference_first", "apply")
    worker, _ = build_actor(config)
    batch = partial(as_batch, rows, worker.actor.model_config.processor)
    worker.compute_log_prob(batch(compute_loss=False, calculate_entropy=False, no_lora_adapter=True))
    update = batch(global_batch_size=len(rows), mini_batch_size=len(rows))
    for name, value in (("old_log_probs", -6.0), ("advantages", 1.0)):
        update[name] = nested([torch.full((len(row.response_ids),), value) for row in rows])
    return worker.update_actor(update)["metrics"]["grad_norm"][0]


def test_reference_first(tiny):
    lora = f"{MODEL}.lora_rank=4", f"{MODEL}.lora.merge=True", f"{ACTOR}.fsdp_config.reshard_after_forward=True"
    config = actor_config(tiny(), *lora, f"{ACTOR}.fsdp_config.mixed_precision.param_dtype=bf16")
    rows = responses(load(tiny())[1], images=(1,), lengths=(2, 3))
    assert in_ranks(_update_after_reference, config, rows, True)[0] > 0
    with pytest.raises(RankFailed, match="attempting to assign a gradient"):
        in_ranks(_update_after_reference, config, rows, False)


def _frequencies(config, patched):
    if not patched:
        _disable("rounded_buffers", "apply")
    return dict(build_actor(config)[0].actor.engine.module.named_buffers())


@pytest.mark.parametrize("family", ["qwen2_5_vl", "idefics3"])
def test_rounded_buffers(family, tiny):
    config = actor_config(tiny(family), f"{ACTOR}.fsdp_config.model_dtype=bf16")
    exact = dict(load(tiny(family))[0].named_buffers())
    patched, unpatched = (in_ranks(_frequencies, config, patched)[0] for patched in (True, False))
    torch.testing.assert_close(patched, exact, atol=0, rtol=0)
    assert any(not unpatched[name].float().equal(value) for name, value in exact.items())


def _offloaded_actor(config, patched):
    from verl.workers.engine.fsdp import transformer_impl

    if not patched:
        transformer_impl.CPUOffloadPolicy = torch.distributed.fsdp.CPUOffloadPolicy
    engine = build_actor(config)[0].actor.engine
    engine.module(input_ids=torch.tensor([[1, 2]]), position_ids=torch.tensor([0, 1]).expand(4, 1, 2))
    return engine._uses_fsdp2_cpu_offload_policy


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_pinned_reference(tiny):
    config = actor_config(tiny(), f"{ACTOR}.fsdp_config.offload_policy=True")
    with pytest.raises(RankFailed, match="pin_memory"):
        in_ranks(_offloaded_actor, config, False)
    assert in_ranks(_offloaded_actor, config, True) == [True]


class _SlowCopies(torch.overrides.TorchFunctionMode):
    """As from a GPU: a copy to the host that does not block holds NaN until the device is synchronised."""

    def __init__(self):
        super().__init__()
        self.pending = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.to and (args[-1] is True or (kwargs or {}).get("non_blocking")):
            self.pending.append((torch.full_like(args[0], torch.nan), args[0].clone()))
            return self.pending[-1][0]
        return function(*args, **kwargs or {})

    @torch.no_grad()
    def synchronize(self):
        while self.pending:
            target, source = self.pending.pop()
            target.copy_(source)


def _damaged_by_offloading(config, patched):
    from verl.utils.device import get_torch_device

    if not patched:
        _disable("unfinished_offload", "apply")
    engine = build_actor(config)[0].actor.engine
    with _SlowCopies() as copies:
        get_torch_device().synchronize = copies.synchronize
        engine.to("cpu", model=True, optimizer=False, grad=False)
    copies.synchronize()
    return [name for name, weight in engine.module.named_parameters() if weight.to_local().isnan().any()]


def test_unfinished_offload(tiny):
    """The embeddings have an odd number of rows, so the second rank's shard is padded."""
    config = actor_config(tiny("qwen2_vl"))
    assert load(tiny("qwen2_vl"))[0].lm_head.out_features % 2
    assert "lm_head.weight" in in_ranks(_damaged_by_offloading, config, False, ranks=2)[1]
    assert in_ranks(_damaged_by_offloading, config, True, ranks=2) == [[], []]


def test_unfused_adamw():
    def extra_bytes(prepare, **options):
        weights = [torch.nn.Parameter(torch.ones(10_000)) for _ in range(4)]
        for weight in weights:
            weight.grad = torch.ones_like(weight)
        optimizer = prepare(torch.optim.AdamW(weights, **options))
        optimizer.step()
        return peak_bytes(optimizer.step)

    moment = 4 * 10_000 * 4
    assert extra_bytes(unfused_adamw.fuse, foreach=True) >= moment  # the default on a GPU, and here a user's choice
    assert extra_bytes(unfused_adamw.fuse) < moment / 100
