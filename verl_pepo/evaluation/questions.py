"""A benchmark's questions, from the Parquet file that `prepare` wrote."""

import json
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from verl_pepo.data_preprocess import rows
from verl_pepo.data_preprocess.prompts import IMAGE_MARKER
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import CUSTOM, PROTOCOLS
from verl_pepo.workers.families.prompts import picture_parts


class Item(NamedTuple):
    id: str  # unique in its file
    messages: list[dict[str, Any]]  # as veRL's dataset builds them, with the pictures not yet decoded
    answer: str
    details: dict[str, Any]

    @property
    def pictures(self) -> list[dict[str, Any]]:
        return picture_parts(self.messages)


def read_items(file: Path, dataset: str, limit: int | None = None) -> Iterator[Item]:
    seen: set[str] = set()
    for number, row in enumerate(islice(_rows(file), limit), 1):
        source = row["data_source"]
        if source != dataset and source in PROTOCOLS and CUSTOM not in (source, dataset):
            raise UserError(f"{file} holds rows of {source}, not {dataset}. Change --benchmark or --data.")
        name = row["extra_info"]["id"]
        while name in seen:
            name += f"#{number}"
        seen.add(name)
        yield Item(name, _messages(row), row["reward_model"]["ground_truth"], json.loads(row["extra_info"]["details"]))
    if not seen:
        raise UserError(f"{file} has no rows. Write it again with `verl-pepo prepare`.")


def _rows(file: Path) -> Iterator[dict[str, Any]]:
    remedy = "Convert it with `verl-pepo prepare custom`."
    try:
        with pq.ParquetFile(file) as table:
            rows.check_version(file, table.schema_arrow)
            if not all(field in table.schema_arrow for field in rows.SCHEMA):
                raise UserError(f"{file} does not have the columns that `prepare` writes. {remedy}")
            for batch in table.iter_batches(16):
                yield from batch.to_pylist()
    except (OSError, pa.ArrowException) as error:
        raise UserError(f"Cannot read {file} as Parquet ({error}). {remedy}") from None


def _messages(row: dict[str, Any]) -> list[dict[str, Any]]:
    if not row["images"]:
        return row["prompt"]
    pictures = (Image.open(BytesIO(image["bytes"])) for image in row["images"])
    messages = []
    for message in row["prompt"]:
        parts: list[dict[str, Any]] = []
        for place, text in enumerate(message["content"].split(IMAGE_MARKER)):
            if place:
                parts.append({"type": "image", "image": next(pictures)})
            if text:
                parts.append({"type": "text", "text": text})
        messages.append({"role": message["role"], "content": parts})
    return messages
