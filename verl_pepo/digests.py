"""Fast fingerprints of pixels, which tell when two prompts are the same, and a cache of tensors by fingerprint."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import torch
import xxhash
from cachetools import LRUCache
from PIL import Image
from torch import Tensor

_BOOKKEEPING_BYTES = 1024  # for each entry and each tensor: the key, the links and the objects around the data


class TensorCache(LRUCache):
    """The most recently used entries that fit into `maxsize` bytes. An entry is any nesting of tensors.

    One that is larger than the whole cache is not kept, and displaces nothing.
    """

    @staticmethod
    def getsizeof(value: Any) -> int:
        return _BOOKKEEPING_BYTES + _held_bytes(value)

    def __setitem__(self, key: bytes, value: Any) -> None:
        if self.getsizeof(value) <= self.maxsize:
            super().__setitem__(key, value)


def digest(tensors: list[Tensor]) -> bytes:
    state = xxhash.xxh3_128()
    for tensor in tensors:
        state.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        state.update(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
    return state.digest()


def media_digest(context: object, images: Iterable[Image.Image], videos: Iterable[tuple[Tensor, Any]]) -> bytes:
    """Hashes a prompt's images, its videos with their metadata, and the `repr` of whatever else tells prompts apart."""
    state = xxhash.xxh3_128(repr(context).encode())
    for image in images:
        state.update(f"{image.mode}{image.size}".encode())
        state.update(image.tobytes())
    for frames, metadata in videos:
        state.update(digest([frames]) + repr(metadata).encode())
    return state.digest()


def _held_bytes(value: Any) -> int:
    """The memory that `value` keeps alive. A view keeps all of the tensor that it was cut from."""
    if isinstance(value, Tensor):
        return _BOOKKEEPING_BYTES + value.untyped_storage().nbytes()
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return getattr(value, "nbytes", sys.getsizeof(value)) + sum(map(_held_bytes, parts))
