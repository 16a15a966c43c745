"""Runs a function in fresh processes: veRL changes Transformers' classes for good, and ranks need a process each."""

import multiprocessing
import os
import socket
import tempfile
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

import torch

# The processes are forked from a server that has paid for the imports once, but CUDA does not survive a fork.
ON_GPU = os.environ.get("VERL_PLATFORM") == "nvidia"
_CONTEXT = multiprocessing.get_context("spawn" if ON_GPU else "forkserver")
_CONTEXT.set_forkserver_preload(["tests.preload"])


class RankFailed(Exception):
    pass


def in_ranks(function, *args, ranks=1, timeout=300, **kwargs):
    """What `function` returns on each rank."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, str(rank)) for rank in range(ranks)]
        torch.save((function, args, kwargs), Path(folder, "call"))
        processes = [_CONTEXT.Process(target=_rank, args=(rank, ranks, port, folder)) for rank in range(ranks)]
        for process in processes:
            process.start()
        deadline = time.monotonic() + timeout
        try:
            while alive := [process.sentinel for process in processes if process.is_alive()]:
                if any(process.exitcode for process in processes) or not wait(alive, deadline - time.monotonic()):
                    break
        finally:
            for process in processes:
                process.kill()
                process.join()
        if not all(file.exists() for file in files):
            raise RankFailed("\n".join(file.read_text() for file in Path(folder).glob("*.error")) or "hung or killed")
        return [torch.load(file, "cpu", weights_only=False) for file in files]


def isolated(function, *args, **kwargs):
    return in_ranks(function, *args, **kwargs)[0]


def _rank(rank, ranks, port, folder):
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(ranks), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    torch.set_num_threads(1)
    if ON_GPU:  # a device each, as Ray does it
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        os.environ["CUDA_VISIBLE_DEVICES"] = visible.split(",")[rank] if visible else str(rank)
    try:
        function, args, kwargs = torch.load(Path(folder, "call"), weights_only=False)
        torch.save(function(*args, **kwargs), Path(folder, str(rank)))
        if torch.distributed.is_initialized():
            torch.distributed.barrier()
    except BaseException:
        Path(folder, f"{rank}.error").write_text(traceback.format_exc(limit=-6))
        os._exit(1)
    os._exit(0)
