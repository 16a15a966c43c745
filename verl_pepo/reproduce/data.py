"""The prepared data in OUT/data: what is there, where it came from, and the commands that write the rest."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from verl_pepo.errors import UserError
from verl_pepo.origin import Content
from verl_pepo.reproduce.command import absolute_if_local, as_words
from verl_pepo.reproduce.request import TableRequest
from verl_pepo.reproduce.tables import DATA, Data, Split
from verl_pepo.storage import read_versioned, write_versioned

FORMAT_VERSION = 1
RECORD = "reproduce.json"  # in the folder of a dataset, and in that of a run


@dataclass(frozen=True)
class DataFile:
    out: Path
    split: Split

    @property
    def path(self) -> Path:
        return self.out / "data" / self.split.folder / f"{self.split.name}.parquet"

    @property
    def papers_rows(self) -> int:
        return DATA[self.split.folder].rows[self.split.name]

    @property
    def rows(self) -> int:
        """Counts the file's rows, or gives the paper's number until the file is there."""
        if not self.path.exists():
            return self.papers_rows
        try:
            return pq.read_metadata(self.path).num_rows
        except (OSError, pa.ArrowException) as error:
            raise UserError(f"Cannot read {self.path} ({error}). Delete its folder, to prepare it again.") from None

    @property
    def content(self) -> Content | None:
        return Content.of(self.path, [self.path]) if self.path.exists() else None


@dataclass(frozen=True)
class Dataset:
    request: TableRequest
    name: str  # of its folder
    files: tuple[DataFile, ...]  # those that are needed

    @property
    def data(self) -> Data:
        return DATA[self.name]

    @property
    def folder(self) -> Path:
        return self.files[0].path.parent

    @property
    def source(self) -> str | None:
        given = self.request.sources.get(self.data.dataset)
        return given and absolute_if_local(given)

    @property
    def is_prepared(self) -> bool:
        """Tells whether the folder has data, which `reproduce` or the user may have written."""
        return any(self.folder.glob("*.parquet"))

    @property
    def origin(self) -> dict[str, str | None] | None:
        """Holds the `source`, which is None for the default one. Data that was prepared by hand has no origin."""
        file = self.folder / RECORD
        if not file.exists():
            return None
        return read_versioned(file, FORMAT_VERSION, {"data": ("source",)}, "Delete it")["data"]

    @property
    def missing_download(self) -> str | None:
        if self.is_prepared or self.source or not self.data.download:
            return None
        name = self.data.dataset
        return f"The hub lacks the test images of {name}. Download {self.data.download}, and add --source {name}=DIR."

    def command(self) -> list[str]:
        source = self.source or ("DIR" if self.data.download else None)
        options = {"--source": source, "--shots": self.data.shots, "--out": self.folder}
        return ["prepare", self.data.dataset, *as_words(options)]

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Records the source while `prepare` runs. A failure removes it, or data made by hand would inherit it."""
        write_versioned(self.folder / RECORD, FORMAT_VERSION, {"data": {"source": self.source}})
        try:
            yield
        finally:
            if not self.is_prepared:
                (self.folder / RECORD).unlink()

    def check_source(self) -> None:
        if self.is_prepared and self.source and self.source != (self.origin or {}).get("source"):
            raise UserError(
                f"{self.folder} holds data that did not come from {self.source}. Leave out that --source to use it, "
                "or choose another --out."
            )

    def check_whole(self) -> None:
        if missing := [file.split.name for file in self.files if not file.path.exists()]:
            shots = f" --shots {self.data.shots}" if self.data.shots else ""
            raise UserError(
                f"{self.folder} lacks {', '.join(missing)}, which the table needs. Add what is missing from another "
                f"source with `verl-pepo prepare {self.data.dataset} --source SOURCE{shots} --out {self.folder} "
                "--overwrite`, and run this command again. docs/data.md lists the sources."
            )


def datasets_of(request: TableRequest, files: Iterable[DataFile]) -> list[Dataset]:
    folders: dict[str, list[DataFile]] = {}
    for file in dict.fromkeys(files):
        folders.setdefault(file.split.folder, []).append(file)
    return [Dataset(request, name, tuple(group)) for name, group in folders.items()]
