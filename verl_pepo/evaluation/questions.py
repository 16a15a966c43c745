"""A benchmark's questions, from the Parquet file that `prepare` wrote."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from verl_pepo.data_preprocess import rows
from verl_pepo.data_preprocess.prompts import IMAGE_MARKER, MARKERS, VIDEO_MARKER, instruction_of
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import CUSTOM, PROTOCOLS
from verl_pepo.models.prompts import image_parts, prompt_text, video_parts
from verl_pepo.origin import joined_digest
from verl_pepo.rewards.rules import RULES
from verl_pepo.rewards.tasks import GRADED_AS


class Item(NamedTuple):
    id: str  # unique in its file
    messages: list[dict[str, Any]]  # as veRL's dataset builds them, with the images and frames not yet decoded
    answer: str
    details: dict[str, Any]
    stored_prompt: Sequence[dict[str, str]] = ()  # as in the file, with a marker for each image and video
    media: Sequence[bytes] = ()  # the encoded images and frames

    def digests(self) -> tuple[str, str | None]:
        """Returns a fingerprint of the whole prompt, and one of its images and videos if it has any."""
        media_digest = _digest(self.media) if self.media else None
        return _digest([json.dumps([self.stored_prompt, media_digest]).encode()]), media_digest

    @property
    def images(self) -> list[dict[str, Any]]:
        return image_parts(self.messages)

    @property
    def videos(self) -> list[dict[str, Any]]:
        """Returns the parts {"type": "video", "frames": [encoded images], "fps": their rate}."""
        return video_parts(self.messages)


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
        messages, details = _messages(row), json.loads(row["extra_info"]["details"])
        if dataset == CUSTOM and instruction_of(prompt_text(messages), details) == "grounding":
            details["instruction"] = "grounding"
        elif dataset == CUSTOM and source in RULES:
            details[GRADED_AS] = source
        media = [image["bytes"] for image in row["images"] or ()]
        media += [frame for video in row.get("videos") or () for frame in video["frames"]]
        yield Item(name, messages, row["reward_model"]["ground_truth"], details, row["prompt"], media)
    if not seen:
        raise UserError(f"{file} has no rows. Write it again with `verl-pepo prepare`.")


def dataset_of(file: Path) -> str:
    """Returns the name under which the file's rows are graded."""
    if not file.is_file():
        raise UserError(f"{file} is not a file. Give --data a Parquet file that `verl-pepo prepare` wrote.")
    next(read_items(file, CUSTOM))  # which refuses a file without rows
    name = next(_rows(file))["data_source"]
    return name if name in PROTOCOLS else CUSTOM


def _digest(parts: Sequence[bytes]) -> str:
    return joined_digest(hashlib.sha256(part).digest() for part in parts)


def _rows(file: Path) -> Iterator[dict[str, Any]]:
    remedy = "Convert it with `verl-pepo prepare custom`."
    try:
        with pq.ParquetFile(file) as table:
            rows.check_version(file, table.schema_arrow)
            schema = rows.VIDEO_SCHEMA if rows.VIDEOS.name in table.schema_arrow.names else rows.SCHEMA
            if not all(field in table.schema_arrow for field in schema):
                raise UserError(f"{file} does not have the columns that `prepare` writes. {remedy}")
            for batch in table.iter_batches(16 if schema is rows.SCHEMA else 2):
                yield from batch.to_pylist()
    except (OSError, pa.ArrowException) as error:
        raise UserError(f"Cannot read {file} as Parquet ({error}). {remedy}") from None


def _messages(row: dict[str, Any]) -> list[dict[str, Any]]:
    if not row["images"] and not row.get("videos"):
        return row["prompt"]
    images = (Image.open(BytesIO(image["bytes"])) for image in row["images"])
    videos = iter(row.get("videos") or ())
    messages = []
    for message in row["prompt"]:
        parts: list[dict[str, Any]] = []
        for text in MARKERS.split(message["content"]):
            if text == IMAGE_MARKER:
                parts.append({"type": "image", "image": next(images)})
            elif text == VIDEO_MARKER:
                parts.append({"type": "video", **next(videos)})
            elif text:
                parts.append({"type": "text", "text": text})
        messages.append({"role": message["role"], "content": parts})
    return messages
