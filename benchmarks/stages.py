"""Runs a command's stages, each in a process of its own, and gathers their figures in one table."""

import argparse
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

from benchmarks.machine import Machine, variables_for
from verl_pepo.errors import UserError
from verl_pepo.gpus import GIB, usable_gpus
from verl_pepo.versions import installed_version

PASSED, FAILED, SKIPPED = "pass", "FAIL", "skipped"
# What a machine must have for stages to run side by side, and what the small ones then take of its GPU.
_CORES, _GPU_BYTES, _HOST_BYTES, _SPARE_BYTES = 12, 70 * GIB, 96 * GIB, 6 * GIB
_STOPPED = threading.Event()


class Figure(NamedTuple):
    name: str
    value: str
    wanted: str = ""
    verdict: str = ""


def checked(name: str, value: str, wanted: str, holds: object) -> Figure:
    return Figure(name, value, wanted, PASSED if holds else FAILED)


Stage = Callable[[Machine], Iterator[Figure]]


def main(command: str, stages: Mapping[str, str], side_by_side: Collection[str] = ()) -> int:
    """`stages` has each stage's `module:function`. Returns the exit code, which is 1 if anything has failed."""
    parser = argparse.ArgumentParser(prog=f"make {command}")
    parser.add_argument("overrides", nargs="*", help="for every training run")
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--stages", nargs="+", choices=list(stages), default=list(stages))
    parser.add_argument("--out", type=Path, default=Path("runs", time.strftime(f"{command}-%Y%m%d-%H%M%S")))
    parser.add_argument("--rollout", choices=["vllm", "transformers"], help="default: vllm, if it and a GPU are there")
    parser.add_argument("--timeout", type=float, default=900, help="seconds for each stage")
    args = parser.parse_args()
    try:
        if args.device == "cuda" and not usable_gpus():
            raise UserError(f"This machine has no GPU. `make {command} DEVICE=cpu` runs the same code on the CPU.")
        args.out.mkdir(parents=True, exist_ok=True)
    except (UserError, OSError) as error:
        parser.exit(2, f"error: {error}\n")

    rollout = args.rollout or ("vllm" if args.device == "cuda" and find_spec("vllm") else "transformers")
    started, names = time.monotonic(), list(dict.fromkeys(args.stages))
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    with tempfile.TemporaryDirectory() as work:
        machine = Machine(args.device, rollout, Path(work), args.out.absolute(), args.overrides)
        together = [name for name in names if name in side_by_side] if _has_room(machine) else []
        rows = run(machine, {name: stages[name] for name in names}, together, args.timeout)
    failures = sum(row[-1] == FAILED for row in rows)
    summary = f"{failures} check(s) failed" if failures else "No check failed"
    report = "\n\n".join(
        [
            _heading(machine),
            _table([["stage", "figure", "measured", "wanted", "verdict"], *rows]),
            f"{summary}, in {time.monotonic() - started:.0f} s. The table and each stage's log are in {args.out}",
        ]
    )
    (args.out / f"{command}.md").write_text(report + "\n")
    print(f"\n{report}")
    return int(failures > 0)


def run(machine: Machine, stages: Mapping[str, str], together: Sequence[str], timeout: float) -> list[list[str]]:
    """The table's rows. The stages in `together` run first and side by side, and then the others one at a time."""
    figures: dict[str, list[Figure]] = {}
    if len(together) > 1:
        sharing = replace(machine, spare=_SPARE_BYTES)
        with ThreadPoolExecutor(len(together)) as pool:
            results = pool.map(lambda name: _run_stage(sharing, name, stages[name], timeout), together)
            figures = dict(zip(together, results, strict=True))
    for name in stages:
        figures[name] = figures.get(name) or _run_stage(machine, name, stages[name], timeout)
    return [[name, *figure] for name in stages for figure in figures[name]]


def _has_room(machine: Machine) -> bool:
    """vLLM stops if another process frees memory while it measures the GPU."""
    is_large = len(os.sched_getaffinity(0)) >= _CORES and psutil.virtual_memory().available >= _HOST_BYTES
    return machine.is_gpu and machine.rollout != "vllm" and is_large and machine.card.memory >= _GPU_BYTES


def _heading(machine: Machine) -> str:
    place = str(machine.card) if machine.is_gpu else "The CPU, at a tiny size and with stand-ins for the CUDA kernels"
    flash = f"flash-attn {version}" if (version := installed_version("flash-attn")) else "no flash-attn"
    python = ".".join(map(str, sys.version_info[:2]))
    return f"{place}. Python {python}, torch {torch.__version__}, {flash}, and the {machine.rollout} rollout."


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    header, *body = (map(str.ljust, row, widths) for row in rows)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ("-" * width for width in widths), *body))


def _run_stage(machine: Machine, name: str, function: str, timeout: float) -> list[Figure]:
    """A stage that crashes or hangs keeps the figures that it has given so far."""
    if _STOPPED.is_set():
        return [Figure("the stage starts", "stopped by a signal", "", FAILED)]
    call, results, log = machine.work / f"{name}.call", machine.work / f"{name}.jsonl", machine.out / f"{name}.log"
    call.write_bytes(pickle.dumps((function, machine, results)))
    results.touch()
    print(f"{name}: running, with its log in {log}", flush=True)
    started, command = time.monotonic(), [sys.executable, "-m", "benchmarks.stages", str(call)]
    with log.open("wb") as out:
        variables = os.environ | variables_for(machine.device)
        process = psutil.Popen(command, env=variables, stdout=out, stderr=subprocess.STDOUT)
        try:
            problem = f"exit code {int(code)}" if (code := process.wait(timeout)) else None
        except psutil.TimeoutExpired:
            problem = f"no end after {timeout:.0f} s"
        finally:
            _end(process)
    problem = "stopped by a signal" if _STOPPED.is_set() else problem
    figures = [Figure(*json.loads(line)) for line in results.read_text().splitlines()]
    if problem and not any(figure.verdict == FAILED for figure in figures[-1:]):
        figures.append(Figure("the stage ends", problem, f"see {log.name}", FAILED))
    return [*figures, Figure("time", f"{time.monotonic() - started:.0f} s")]


def _end(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        for member in (family := [*process.children(recursive=True), process]):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        psutil.wait_procs(family, timeout=30)


def _stop(*_: object) -> None:
    """Ends the stages, and lets the table follow with the figures that they have given."""
    _STOPPED.set()
    for stage in psutil.Process().children():
        _end(stage)


def _in_this_process(function: str, machine: Machine, results: Path) -> int:
    def keep(figure: Figure) -> None:
        print(*figure, sep=" | ")
        with results.open("a") as file:
            print(json.dumps(figure), file=file)

    try:
        module, name = function.split(":")
        stage: Stage = getattr(import_module(module), name)
        for figure in stage(machine):
            keep(figure)
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        cause = str(error).strip().splitlines() or [type(error).__name__]
        keep(Figure("the stage ends", cause[-1][:160].replace("|", "/"), f"see {results.stem}.log", FAILED))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_in_this_process(*pickle.loads(Path(sys.argv[1]).read_bytes())))
