"""The Hugging Face hub, and folders that `datasets` has saved."""

import atexit
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from verl_pepo.data_preprocess.readers.arrow import dataset_records
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.errors import UserError
from verl_pepo.storage import writing_to

Table = Callable[[], Iterator[Record]]  # each call starts at the first record


def hub_tables(hub_id: str, config: str | None) -> dict[str, Table]:
    """The hub's cache keeps the download. The copy that `datasets` makes of it lasts for this command only."""
    import datasets

    cache = Path(datasets.config.HF_DATASETS_CACHE)
    with writing_to(cache, "Set HF_DATASETS_CACHE to a folder with room"):
        cache.mkdir(parents=True, exist_ok=True)
        scratch = mkdtemp(prefix="verl-pepo-", dir=cache)
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    with _from_hub(hub_id):
        return _tables(hub_id, datasets.load_dataset(hub_id, config, cache_dir=scratch))


def saved_tables(folder: Path) -> dict[str, Table]:
    import datasets

    try:
        saved = datasets.load_from_disk(str(folder))
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"Cannot load the dataset saved in {folder} ({error}). Download it again.") from None
    return _tables(str(folder), saved if isinstance(saved, dict) else {"train": saved})


def download(hub_id: str, patterns: Sequence[str]) -> Path:
    """Files that `datasets` cannot load, such as archives of images. They go into the hub's cache."""
    import huggingface_hub

    with _from_hub(hub_id):
        return Path(huggingface_hub.snapshot_download(hub_id, repo_type="dataset", allow_patterns=list(patterns)))


def _tables(name: str, splits: dict[str, Any]) -> dict[str, Table]:
    return {split: partial(dataset_records, f"{name}, {split}", rows) for split, rows in splits.items()}


@contextmanager
def _from_hub(hub_id: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the hub's clients share no base class for a failed request
        cause = (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")
        raise UserError(
            f"{hub_id} is not a local path, and the hub did not deliver it ({cause}). Check the name and the "
            "connection, or download the files and give their folder as --source."
        ) from None
