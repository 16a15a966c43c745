"""A run's output folder: what we record in it, and how a launch takes it over."""

import itertools
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from verl_pepo.storage import checkpoints
from verl_pepo.storage.files import locked, trim_torn_line, write_whole, writing_to
from verl_pepo.storage.metrics import METRICS
from verl_pepo.storage.record import FORMAT_VERSION, RECORD, read_record
from verl_pepo.versions import installed_version

logger = logging.getLogger(__name__)

_PACKAGES = ("verl-pepo", "verl", "torch", "transformers", "ray", "vllm")
NEW_FOLDER = "Set trainer.default_local_dir to a new folder"


@contextmanager
def claimed(config: DictConfig) -> Iterator[None]:
    """Holds the folder against a second launch, mends what a kill left in it, and records this one."""
    folder = Path(config.trainer.default_local_dir)
    with locked(folder, NEW_FOLDER):
        with writing_to(folder, NEW_FOLDER):
            checkpoints.repair_marker(folder)
            _mend_metrics(folder)
        record(config)
        yield


def record(config: DictConfig) -> None:
    """Writes the resolved config and the versions. Those of the folder's earlier launches are kept."""
    folder = Path(config.trainer.default_local_dir)
    previous = read_record(folder)
    content = {
        "format_version": FORMAT_VERSION,
        "versions": {name: installed_version(name) for name in _PACKAGES},
        "config": OmegaConf.to_container(config),
        "earlier": [*previous.pop("earlier", []), previous] if previous else [],
    }
    write_whole(folder / RECORD, [json.dumps(content, indent=2), "\n"], NEW_FOLDER)


def _mend_metrics(folder: Path) -> None:
    path = folder / METRICS
    if not path.exists():
        return
    if checkpoints.latest(folder):
        trim_torn_line(path)
    elif path.stat().st_size:
        kept = next(name for number in itertools.count(1) if not (name := folder / f"{METRICS}.{number}").exists())
        path.rename(kept)
        logger.warning("The run in %s has no checkpoint, so it starts again. Its metrics are in %s.", folder, kept.name)
