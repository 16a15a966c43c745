"""veRL runs the processor on a prompt's images and videos three times for each response, so 24 times for a group of 8.

With SmolVLM on a CPU that takes longer than the update. We keep the latest outputs, up to 256 MB for each caller, and
none of the images that they were made from.
"""

import threading
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from PIL import Image
from wrapt import synchronized

from verl_pepo.digests import TensorCache, media_digest

_KEPT_BYTES = 256 << 20


class _SharedCall:
    """The first thread that asks computes the output, and the others wait for it."""

    _output = None

    @synchronized
    def output(self, compute: Callable[[], Any]) -> Any:
        if self._output is None:
            self._output = compute()
        return self._output


def apply(verl_module: Any) -> None:
    original = verl_module.build_multimodal_processor_inputs
    kept = TensorCache(_KEPT_BYTES)
    running: WeakValueDictionary[bytes, _SharedCall] = WeakValueDictionary()
    lock = threading.Lock()

    def process(processor: Any, *, images: Any = None, videos: Any = None, **more: Any) -> Any:
        compute = partial(original, processor, images=images, videos=videos, **more)
        images, videos = images or (), videos or ()
        known = all(isinstance(each, Image.Image) for each in images) and all(isinstance(v, tuple) for v in videos)
        if more.get("audio") or not (known and (images or videos)):
            return compute()
        key = media_digest((id(processor), more), images, videos)
        with lock:
            output, call = kept.get(key), running.setdefault(key, _SharedCall())
        if output is None:
            output = call.output(compute)
            with lock:
                kept[key] = output
        return copy(output)  # veRL removes fields

    verl_module.build_multimodal_processor_inputs = process
