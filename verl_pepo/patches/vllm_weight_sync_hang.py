"""When vLLM raises while it takes new weights, the actor waits for its acknowledgement for ever.

veRL looks at the result of the call only after the last bucket. We look at it while waiting for each.
"""

from contextvars import ContextVar
from typing import Any

import ray
import zmq
from wrapt import ObjectProxy

_receiver: ContextVar[Any] = ContextVar("weight_receiver", default=None)


class _WatchfulSocket(ObjectProxy):
    def send_pyobj(self, message: Any) -> None:
        self._when_ready(zmq.POLLOUT).send_pyobj(message)

    def recv(self) -> Any:
        return self._when_ready(zmq.POLLIN).recv()

    def _when_ready(self, event: int) -> Any:
        while not self.__wrapped__.poll(1000, event):
            if (call := _receiver.get()) is not None:
                ray.get(ray.wait([call], timeout=0)[0])
        return self.__wrapped__


def apply(vllm_rollout: Any) -> None:
    execute = vllm_rollout.ServerAdapter._execute_method

    async def execute_and_note(adapter: Any, method: str, non_block: bool = False, **kwargs: Any) -> Any:
        result = await execute(adapter, method, non_block, **kwargs)
        _receiver.set(result if non_block else None)
        return result

    class Sender(vllm_rollout.BucketedWeightSender):
        socket: Any

        def _init_socket(self) -> None:
            super()._init_socket()
            self.socket = _WatchfulSocket(self.socket)

    vllm_rollout.ServerAdapter._execute_method = execute_and_note
    vllm_rollout.BucketedWeightSender = Sender
