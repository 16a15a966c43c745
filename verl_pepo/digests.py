"""Fast fingerprints of pixels, by which the caches and the routing of requests know that two prompts are the same."""

from collections.abc import Iterable
from typing import Any

import torch
import xxhash
from PIL import Image
from torch import Tensor


def digest(tensors: list[Tensor]) -> bytes:
    state = xxhash.xxh3_128()
    for tensor in tensors:
        state.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        state.update(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
    return state.digest()


def media_digest(context: object, images: Iterable[Image.Image], videos: Iterable[tuple[Tensor, Any]]) -> bytes:
    """Of a prompt's images, its videos with their metadata, and the `repr` of whatever else tells prompts apart."""
    state = xxhash.xxh3_128(repr(context).encode())
    for image in images:
        state.update(f"{image.mode}{image.size}".encode() + image.tobytes())
    for frames, metadata in videos:
        state.update(digest([frames]) + repr(metadata).encode())
    return state.digest()
