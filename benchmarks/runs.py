"""Real runs of the command line, for the benchmarks that need Ray."""

import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def running(arguments: Sequence[str], log: Path) -> Iterator[subprocess.Popen]:
    """`verl-pepo` with these arguments. It must succeed by the end of the block."""
    with log.open("ab") as out:
        process = subprocess.Popen([sys.executable, "-m", "verl_pepo", *arguments], stdout=out, stderr=out)
        try:
            yield process
            if process.wait():
                sys.exit(f"{log.read_text(errors='replace')[-2000:]}\n`verl-pepo {arguments[0]}` failed.")
        finally:
            process.terminate()
            process.wait()


def train(run: Path, paths: Mapping[str, Path], overrides: Sequence[str]) -> None:
    """`paths` are the overrides whose values are paths, which Hydra needs quoted."""
    quoted = [f'{key}="{path.absolute()}"' for key, path in {"trainer.default_local_dir": run, **paths}.items()]
    with running(["train", *quoted, *overrides], run.with_name(f"{run.name}.log")):
        pass
