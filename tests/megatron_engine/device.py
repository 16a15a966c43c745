"""The CPU in the place of the GPU that Megatron takes for granted."""

import os
from contextlib import nullcontext
from functools import partial

import torch


def _nothing(*args, **kwargs):
    pass


def _on_cpu(factory, *args, **kwargs):
    if str(kwargs.get("device")).startswith("cuda"):
        kwargs["device"] = "cpu"
    return factory(*args, **kwargs)


def pretend_cuda():
    """For good: call it in a process of its own."""
    from megatron.core.tensor_parallel import random

    os.environ.update(VERL_ENGINE_DEVICE="cuda", TORCHDYNAMO_DISABLE="1")
    torch.compiler.set_stance("force_eager")
    vars(torch.cuda).update(
        current_device=lambda: "cpu",
        synchronize=_nothing,
        manual_seed=_nothing,
        Stream=torch.cpu.Stream,
        current_stream=torch.cpu.current_stream,
        stream=torch.cpu.stream,
    )
    torch.cuda.nvtx.range_push = torch.cuda.nvtx.range_pop = _nothing
    torch.Tensor.cuda = torch.nn.Module.cuda = lambda self, *args, **kwargs: self
    for name in ("tensor", "zeros", "ones", "empty", "full"):
        setattr(torch, name, partial(_on_cpu, getattr(torch, name)))
    tensor_type = torch.Tensor.type  # the optimizer tells dtypes apart by such names as torch.cuda.FloatTensor
    torch.Tensor.type = lambda self, *args: (
        tensor_type(self, *args) if args else tensor_type(self).replace("torch.", "torch.cuda.")
    )
    # Nothing is random: the weights are loaded, and there is no dropout.
    random.CudaRNGStatesTracker.fork = lambda *args: nullcontext()
    random.CudaRNGStatesTracker.add = random._get_cuda_rng_state = random._set_cuda_rng_state = _nothing
