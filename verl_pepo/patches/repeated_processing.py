"""veRL runs the processor on a prompt's pictures and videos three times for each reply, so 24 times for a group of 8.

With SmolVLM on a CPU that takes longer than the update. We keep the latest results, up to 256 MB for each caller.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

from PIL import Image
from wrapt import synchronized

from verl_pepo.digests import media_digest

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
        key = media_digest((id(processor), more), images, videos)
        with lock:
            result = kept.setdefault(key, _Result(compute))
            kept.move_to_end(key)
            while len(kept) > 1 and sum(each.size for each in kept.values()) > _KEPT_BYTES:
                kept.popitem(last=False)
        return result.get()

    verl_module.build_multimodal_processor_inputs = process
