"""A batch whose sequences all have one length gets its [4, length] position ids nested along the wrong axis.

TransferQueue lets torch guess the ragged axis. With nothing ragged, torch takes the first, and veRL's
`maybe_fix_3d_position_ids` then relabels it without moving the values.
"""

import torch
from tensordict import TensorDict

from verl_pepo.patches import recorded


@recorded
def repair(data: TensorDict) -> TensorDict:
    positions = data["position_ids"]
    if positions.dim() == 3 and positions.is_nested:
        offsets = data["input_ids"].offsets()
        if isinstance(positions.shape[2], int):  # a ragged axis has a symbolic size
            values = torch.cat(positions.unbind(), dim=1)
            data["position_ids"] = torch.nested.nested_tensor_from_jagged(values, offsets, jagged_dim=2)
    return data
