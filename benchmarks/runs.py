"""Real runs of the command line, for the benchmarks that need Ray."""

import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from verl_pepo.errors import UserError
from verl_pepo.reproduce.command import run_command


def run_logged(arguments: Sequence[str], log: Path) -> None:
    """Runs `verl-pepo` to its end, as `reproduce` runs a step, with the output in `log`."""
    try:
        with log.open("ab") as out:
            run_command(arguments, log=out)
    except UserError as error:
        sys.exit(f"{log.read_text(errors='replace')[-2000:]}\n{error}")


@contextmanager
def running(arguments: Sequence[str], log: Path) -> Iterator[subprocess.Popen]:
    """Starts `verl-pepo` with these arguments. It must succeed by the end of the block."""
    with log.open("ab") as out:
        process = subprocess.Popen([sys.executable, "-m", "verl_pepo", *arguments], stdout=out, stderr=out)
        try:
            yield process
            if process.wait():
                sys.exit(f"{log.read_text(errors='replace')[-2000:]}\n`verl-pepo {arguments[0]}` failed.")
        finally:
            process.terminate()
            process.wait()


def quoted(paths: Mapping[str, Path]) -> list[str]:
    """Returns the overrides for values that are paths, which Hydra needs quoted."""
    return [f'{key}="{path.absolute()}"' for key, path in paths.items()]


def train(run: Path, paths: Mapping[str, Path], overrides: Sequence[str]) -> None:
    arguments = ["train", *quoted({"trainer.default_local_dir": run, **paths}), *overrides]
    run_logged(arguments, run.with_name(f"{run.name}.log"))


def verbose_train(overrides: Sequence[str]) -> list[str]:
    """Returns the command for a run that prints all of its log."""
    return [sys.executable, "-m", "verl_pepo", "train", "--verbose", *overrides]


def to_the_end(command: Sequence[str], env: Mapping[str, str] | None = None) -> None:
    with watched(command, env) as process:
        process.wait()


@contextmanager
def watched(command: Sequence[str], env: Mapping[str, str] | None = None) -> Iterator[subprocess.Popen]:
    """Passes the command's output on. Unless it succeeds or ends on SIGTERM, this raises with its last line."""
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True, errors="replace") as process:
        last_lines: deque[str] = deque([""], maxlen=1)

        def pass_on() -> None:
            for line in process.stderr or ():
                sys.stderr.write(line)
                last_lines.extend(line.strip().splitlines())

        reader = threading.Thread(target=pass_on, daemon=True)
        reader.start()
        yield process
        process.wait()
        reader.join(10)
    if process.returncode not in (0, 128 + signal.SIGTERM):
        raise RuntimeError(last_lines[0])
