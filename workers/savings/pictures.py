"""A row's pictures, as the processor left them, and a key that is equal when they are."""

from dataclasses import dataclass
from typing import Any

import torch
import xxhash
from tensordict import TensorDict
from torch import Tensor

PICTURE_FIELDS = ("pixel_values", "image_grid_thw")


@dataclass(frozen=True)
class RowPictures:
    inputs: dict[str, Any]  # the row's `multi_modal_inputs`
    key: bytes | None  # None without a picture
    placeholders: int  # in the whole row, since a tool's turn may bring pictures too

    @property
    def has_video(self) -> bool:
        return self.inputs.get("pixel_values_videos") is not None


def pictures_of(micro_batch: TensorDict, image_token_id: int) -> list[RowPictures]:
    input_ids = micro_batch["input_ids"]
    seen = torch.nn.functional.pad((input_ids.values() == image_token_id).cumsum(0), (1, 0))
    placeholders = seen[input_ids.offsets()].diff().tolist()
    rows = []
    for entry, count in zip(
        micro_batch.get("multi_modal_inputs", [None] * len(micro_batch)), placeholders, strict=True
    ):
        inputs = dict(getattr(entry, "data", entry) or {})
        tensors = [inputs[name] for name in PICTURE_FIELDS if inputs.get(name) is not None]
        rows.append(RowPictures(inputs, digest(tensors) if tensors else None, count))
    return rows


def digest(tensors: list[Tensor]) -> bytes:
    state = xxhash.xxh3_128()
    for tensor in tensors:
        state.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        state.update(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
    return state.digest()
