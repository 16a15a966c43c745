"""Loaded into a run's processes: the fault that the variable FAULT names."""

import math
import os

from wrapt import register_post_import_hook


def nan_gradients(module):
    step = module.FSDPEngine.optimizer_step

    def faulty_step(self):
        next(weight for weight in self.module.parameters() if weight.grad is not None).grad.mul_(math.nan)
        return step(self)

    module.FSDPEngine.optimizer_step = faulty_step


def a_nan_gradient_then_rank_1_raises(module):
    engine, calls = module.FSDPEngine, []
    step = engine.optimizer_step

    def faulty_step(self):
        calls.append(None)
        if len(calls) == 1:
            next(weight for weight in self.module.parameters() if weight.grad is not None).grad.mul_(math.nan)
        if len(calls) == 3 and self.rank == 1:
            raise MemoryError("out of memory on rank 1")
        return step(self)

    engine.optimizer_step = faulty_step


def vllm_raises_on_new_weights(module):
    extension, calls = module.vLLMColocateWorkerExtension, []
    update = extension._update_weights

    def faulty_update(self, *args, **kwargs):
        calls.append(None)
        if len(calls) > 1:
            raise ValueError("cannot take these weights")
        return update(self, *args, **kwargs)

    extension._update_weights = faulty_update


for fault, target in {
    nan_gradients: "verl.workers.engine.fsdp.transformer_impl",
    a_nan_gradient_then_rank_1_raises: "verl.workers.engine.fsdp.transformer_impl",
    vllm_raises_on_new_weights: "verl.workers.rollout.vllm_rollout.utils",
}.items():
    if os.environ.get("FAULT") == fault.__name__:
        register_post_import_hook(fault, target)
