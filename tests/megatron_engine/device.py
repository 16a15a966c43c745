"""The CPU in the place of the GPU that Megatron takes for granted."""

import os
from functools import partial
from operator import itemgetter

import torch


def _nothing(*args, **kwargs):
    pass


def _on_cpu(factory, *args, **kwargs):
    if str(kwargs.get("device")).startswith("cuda"):
        kwargs["device"] = "cpu"
    return factory(*args, **kwargs)


class FusedAdam(torch.optim.AdamW):
    """Like Transformer Engine's, it counts steps in each group and not in each weight. Checkpoints depend on that."""

    def __init__(self, params, adam_w_mode, **options):
        assert adam_w_mode
        super().__init__(params, **options)

    def __setstate__(self, state):
        torch.optim.Optimizer.__setstate__(self, state)

    def step(self):
        for group in filter(itemgetter("params"), self.param_groups):
            group["step"] = group.get("step", 0) + 1
            for state in filter(None, map(self.state.get, group["params"])):
                state["step"] = torch.tensor(group["step"] - 1.0)
        super().step()
        for state in self.state.values():
            del state["step"]


def pretend_cuda():
    """For good: call it in a process of its own."""
    from megatron.core import optimizer
    from megatron.core.tensor_parallel import random

    os.environ.update(VERL_ENGINE_DEVICE="cuda", TORCHDYNAMO_DISABLE="1")
    torch.compiler.set_stance("force_eager")
    vars(torch.cuda).update(
        current_device=lambda: "cpu",
        synchronize=_nothing,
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
    vars(optimizer).update(Adam=FusedAdam, USING_PYTORCH_OPTIMIZER=False)
    vars(optimizer.distrib_optimizer).update(HAVE_APEX_OR_TE=True, USING_TE_OPTIMIZER=True)
    generator = torch.Generator()  # the device's
    vars(torch.cuda).update(manual_seed=generator.manual_seed, get_rng_state=generator.get_state)
    random._get_cuda_rng_state = lambda **_: generator.get_state()
    random._set_cuda_rng_state = lambda state, **_: generator.set_state(state)
