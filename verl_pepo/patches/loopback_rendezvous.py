"""torch's rendezvous server listens on every interface, also when its address is 127.0.0.1.

veRL's workers and vLLM each start one. We hand the server a socket that is bound to the address asked for.
"""

import socket
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from verl_pepo.patches import recorded


@cache
@recorded
def apply() -> None:
    rendezvous: Any = import_module("torch.distributed.rendezvous")
    original = rendezvous.TCPStore

    def store(host_name: str, port: int, *args: Any, **kwargs: Any) -> Any:
        if host_name == "127.0.0.1" and kwargs.get("is_master"):
            # If the port is taken, torch either shares this process's server on it or reports the clash.
            with suppress(OSError):
                kwargs["master_listen_fd"] = socket.create_server((host_name, port)).detach()
        return original(host_name, port, *args, **kwargs)

    rendezvous.TCPStore = store
