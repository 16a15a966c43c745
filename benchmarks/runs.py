"""Real runs of the command line, for the benchmarks that need Ray."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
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


def train(run: Path, model: Path, data: Path, overrides: Sequence[str]) -> None:
    paths = {"trainer.default_local_dir": run, "actor_rollout_ref.model.path": model, "data.dir": data}
    quoted = [f'{key}="{path.absolute()}"' for key, path in paths.items()]
    with running(["train", *quoted, *overrides], run.with_name(f"{run.name}.log")):
        pass
