"""veRL leaves AdamW at torch's default, whose step copies a whole moment on a GPU and each weight on the CPU.

For the paper's model that is 11.5 GiB more, at a point of the step where the memory estimate expects none.
"""

from torch.optim import AdamW, Optimizer

from verl_pepo.patches import recorded


@recorded
def fuse(optimizer: Optimizer) -> Optimizer:
    """An implementation that the user has chosen stays."""
    if type(optimizer) is AdamW:
        for group in optimizer.param_groups:
            if group["fused"] is group["foreach"] is None:
                group["fused"] = True
    return optimizer
