"""veRL stores a prompt's pixels with each of its responses, and TransferQueue keeps and sends every copy.

In a storage unit we keep equal pixels once, and put them once into a message. Its rows then share one tensor.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from typing import Any
from weakref import WeakValueDictionary

from torch import Tensor
from wrapt import wrap_function_wrapper

from verl_pepo.digests import digest
from verl_pepo.patches import recorded

_FIELD = "multi_modal_inputs"
_UNIT = "TransferQueueStorageUnit#"
_kept: WeakValueDictionary[bytes, Tensor] = WeakValueDictionary()
_sent: ContextVar[dict[int, Any]] = ContextVar("sent")  # the encodings in the current message, by tensor


def apply_to_storage_units() -> None:
    """They are Ray actors that do not import veRL, and so none of its plugins."""
    import ray

    units = [ray.get_actor(str(name)) for name in ray.util.list_named_actors() if str(name).startswith(_UNIT)]
    ray.get([unit.__ray_call__.remote(lambda _: apply()) for unit in units])


@cache
@recorded
def apply() -> None:
    wrap_function_wrapper("transfer_queue.storage.simple_storage", "StorageUnitData.put_data", _keep_once)
    wrap_function_wrapper("transfer_queue.utils.serial_utils", "MsgpackEncoder.encode", _begin_message)
    wrap_function_wrapper("transfer_queue.utils.serial_utils", "MsgpackEncoder._encode_regular_tensor", _send_once)


def _keep_once(put: Callable, storage: Any, args: tuple, kwargs: dict) -> None:
    for inputs in args[0].get(_FIELD, ()):
        for name, value in inputs.items() if isinstance(inputs, dict) else ():
            if name.startswith("pixel_") and isinstance(value, Tensor):
                inputs[name] = _kept.setdefault(digest([value]), value)
                inputs[name].is_kept_once = True
    put(*args, **kwargs)


def _send_once(encode: Callable, encoder: Any, args: tuple, kwargs: dict) -> Any:
    """A tensor's encoding names one of the message's buffers, so it holds for the rest of that message."""
    (tensor,) = args
    if not getattr(tensor, "is_kept_once", False):
        return encode(tensor)
    sent = _sent.get()
    if id(tensor) not in sent:
        sent[id(tensor)] = encode(tensor)
    return sent[id(tensor)]


def _begin_message(encode: Callable, encoder: Any, args: tuple, kwargs: dict) -> Any:
    _sent.set({})
    return encode(*args, **kwargs)
