"""Starts a local CPU run's Ray workers as forks of one process, which imports torch and veRL for all of them.

veRL starts eight or more workers, mostly one after another, and each would spend some ten seconds on the same imports.
CUDA does not survive a fork, so a machine with a GPU starts them as usual.

Ray runs `fork_client.py` in place of Python, and that passes its command line on to this server.
"""

import gc
import json
import os
import runpy
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

_MODULES = (
    "verl.trainer.main_ppo",
    "verl.trainer.ppo.v1",
    "verl.models.transformers.qwen2_vl",
    "verl_pepo.workers.rollout.replica",
    "torch.nested._internal.ops",
    "transformers.models.auto.processing_auto",
    "transformers.models.qwen2_5_vl.modeling_qwen2_5_vl",
)


@contextmanager
def serving() -> Iterator[str]:
    """Yields the command for Ray's `py_executable`. The server has this process's environment and lifetime."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        # Through a descriptor, since a socket's path may have no more than 107 bytes.
        handle = os.open(folder, os.O_PATH)
        listener.bind(f"/proc/self/fd/{handle}/socket")
        os.close(handle)
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, "-m", __name__, str(listener.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,  # an import that fails here fails again, and is reported, in the worker
            stderr=subprocess.DEVNULL,
            env={"VLLM_LOGGING_LEVEL": "WARN"} | os.environ,  # veRL's choice, which vLLM reads on import
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
        listener.close()  # so that a client is refused, and does not wait, if the server fails
        try:
            yield shlex.join([sys.executable, "-IS", str(Path(__file__).with_name("fork_client.py")), folder])
        finally:
            server.kill()
            server.communicate()


def _serve(listener: socket.socket) -> socket.socket:
    """Returns in each fork, with the connection to its client."""
    gc.disable()
    for name in _MODULES:
        import_module(name)
    gc.freeze()  # veRL collects garbage often, and this is most of the heap
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        client, _ = listener.accept()
        sys.stdout.flush()
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            return client
        client.close()
    sys.exit()


def _stand_in_for(client: socket.socket) -> None:
    import numpy
    import torch

    os.setsid()
    _, streams, _, _ = socket.recv_fds(client, 1, 3)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    with client.makefile("rb") as reader:
        sys.argv, environment, folder = json.loads(reader.readline())
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    numpy.random.seed()
    torch.seed()

    def end_with_client() -> None:
        client.recv(1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=end_with_client, daemon=True).start()
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _stand_in_for(_serve(socket.socket(fileno=int(sys.argv[1]))))
