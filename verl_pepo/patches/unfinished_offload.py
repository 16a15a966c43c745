"""veRL moves an FSDP2 model to the host with `non_blocking=True`, and FSDP2 at once pads its uneven shards there.

The padded copy is then made from memory that the GPU has not yet written, which damages the actor or the reference.
"""

from functools import partial
from typing import Any

from torch import Tensor, nn

from verl_pepo.patches import recorded


@recorded
def apply(model: nn.Module) -> None:
    """Call before FSDP2 wraps the model, since wrapping the reference already moves it."""
    model.to = partial(_moved, model)  # type: ignore[method-assign]


def _moved(model: nn.Module, *args: Any, **kwargs: Any) -> nn.Module:
    from verl.utils.device import get_torch_device

    if args != ("cpu",) or not kwargs.get("non_blocking"):
        return nn.Module.to(model, *args, **kwargs)

    def to_host(tensor: Tensor) -> Tensor:
        # A blocking copy would land in pageable memory, which is several times slower in both directions.
        moved = tensor.to("cpu", non_blocking=True)
        get_torch_device().synchronize()
        return moved

    return model._apply(to_host)
