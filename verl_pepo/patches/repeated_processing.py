"""veRL runs the processor on a prompt's pictures and videos three times for each reply, so 24 times for a group of 8.

With SmolVLM on a CPU that takes longer than the update. We keep the latest results, up to 256 MB for each caller.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import xxhash
from PIL import Image
from wrapt import synchronized

_KEPT_BYTES = 256 << 20


class _Result:
    """Computed by the first thread that asks, while the others wait."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute, self._output = compute, None
        self.size = 0

    @synchronized
    def get(self) -> Any:
        if self._output is None:
            self._output = output = self._compute()
            self.size = sum(getattr(value, "nbytes", 0) for value in output.values())
        return copy(self._output)  # veRL removes fields


def apply(verl_module: Any) -> None:
    original = verl_module.build_multimodal_processor_inputs
    kept: OrderedDict[bytes, _Result] = OrderedDict()
    lock = threading.Lock()

    def process(processor: Any, *, images: Any = None, videos: Any = None, **more: Any) -> Any:
        compute = partial(original, processor, images=images, videos=videos, **more)
        images, videos = images or (), videos or ()
        known = all(isinstance(each, Image.Image) for each in images) and all(isinstance(v, tuple) for v in videos)
        if more.get("audio") or not (known and (images or videos)):
            return compute()
        state = xxhash.xxh3_128(repr((id(processor), more)).encode())
        for image in images:
            state.update(f"{image.mode}{image.size}".encode() + image.tobytes())
        for frames, metadata in videos:
            state.update(f"{frames.shape}{metadata}".encode() + frames.numpy().tobytes())
        with lock:
            result = kept.setdefault(key := state.digest(), _Result(compute))
            kept.move_to_end(key)
            while len(kept) > 1 and sum(each.size for each in kept.values()) > _KEPT_BYTES:
                kept.popitem(last=False)
        return result.get()

    verl_module.build_multimodal_processor_inputs = process
