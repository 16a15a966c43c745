"""veRL offloads the reference model to pinned memory, which needs an accelerator. On the CPU it need not move."""

from typing import Any


def apply(transformer_impl: Any) -> None:
    from torch.distributed.fsdp import OffloadPolicy

    transformer_impl.CPUOffloadPolicy = lambda pin_memory: OffloadPolicy()
