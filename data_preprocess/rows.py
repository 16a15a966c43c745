"""The row that every converter yields, and its Parquet form, which is veRL's row format with the media embedded."""

import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from verl_pepo.data_preprocess.flags import MAX_FRAMES
from verl_pepo.data_preprocess.images import ImageSource, embed
from verl_pepo.data_preprocess.prompts import IMAGE_MARKER, VIDEO_MARKER
from verl_pepo.data_preprocess.videos import Clip
from verl_pepo.errors import UserError
from verl_pepo.storage import check_format

FORMAT_VERSION = 2  # version 1 lacks the column of videos
VERSION_KEY = b"verl_pepo_format_version"
SCHEMA = pa.schema(  # the columns of both versions
    {
        "data_source": pa.string(),
        "prompt": pa.list_(pa.struct({"role": pa.string(), "content": pa.string()})),
        "images": pa.list_(pa.struct({"bytes": pa.binary()})),
        "reward_model": pa.struct({"style": pa.string(), "ground_truth": pa.string()}),
        "extra_info": pa.struct({"index": pa.int64(), "id": pa.string(), "details": pa.string()}),
    }
)
VIDEOS = pa.field("videos", pa.list_(pa.struct({"frames": pa.list_(pa.binary()), "fps": pa.float64()})))
VIDEO_SCHEMA = SCHEMA.append(VIDEOS).with_metadata({VERSION_KEY: str(FORMAT_VERSION)})
MAX_PROMPT_CHARACTERS = 100_000
MAX_ANSWER_CHARACTERS = 10_000
MAX_IMAGES = 64
MAX_VIDEOS = 8
MAX_FRAME_BYTES = 500_000_000  # of a row; Arrow cannot hold more than 2 GB in one array
_GROUP_ROWS, _GROUP_BYTES = 64, 32_000_000
_HALF_CHARACTER = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Row:
    id: str
    prompt: str  # the user's turn, with one <image> per image
    images: Sequence[ImageSource]
    answer: str
    details: Mapping[str, Any] = field(default_factory=dict)  # the benchmark's own columns, which its grader reads
    system: str = ""
    notes: Sequence[str] = ()  # counted in the report of `prepare`, and not stored
    videos: Sequence[Clip] = ()  # one for each <video> of the prompt


def checked(row: Row) -> Row:
    """The row with its images embedded. Raises for whatever would stop a training run."""
    text = row.system + row.prompt
    for name, size, limit in (
        ("prompt characters", len(text), MAX_PROMPT_CHARACTERS),
        ("answer characters", len(row.answer), MAX_ANSWER_CHARACTERS),
        ("images", len(row.images), MAX_IMAGES),
        ("videos", len(row.videos), MAX_VIDEOS),
        ("frames in one video", max((len(clip.frames) for clip in row.videos), default=0), MAX_FRAMES),
        ("bytes of frames", sum(len(frame) for clip in row.videos for frame in clip.frames), MAX_FRAME_BYTES),
    ):
        if size > limit:
            raise UserError(f"the row has {size:,} {name}; the limit is {limit:,}. Shorten it.")
    if not row.answer.strip():
        raise UserError("the answer is empty. Fill it in.")
    if (markers := text.count(IMAGE_MARKER)) != len(row.images):
        raise UserError(f"the prompt has {markers} {IMAGE_MARKER} marker(s) for {len(row.images)} image(s).")
    if row.videos and (markers := text.count(VIDEO_MARKER)) != len(row.videos):
        raise UserError(f"the prompt has {markers} {VIDEO_MARKER} marker(s) for {len(row.videos)} video(s).")
    if not all(clip.frames and 0 < clip.fps < math.inf for clip in row.videos):
        raise UserError("a video has no frames, or no frame rate.")
    # veRL looks for a clip at each of these in any row with images or videos.
    unfilled = re.search("<audio>" if row.videos else "<video>|<audio>", text) if row.images or row.videos else None
    if unfilled:
        raise UserError(f"the prompt contains {unfilled[0]}, which training would take for a placeholder. Reword it.")
    if half := _HALF_CHARACTER.search(text + row.answer + row.id):
        raise UserError(f"the text contains {half[0]!a}, which is half of a character. Remove it.")
    return replace(row, images=[embed(image) for image in row.images])


def write_rows(rows: Iterable[Row], data_source: str, path: Path) -> int:
    """Writes a few rows at a time, and returns their number."""
    count = 0
    with pq.ParquetWriter(path, VIDEO_SCHEMA, write_statistics=False) as writer:
        for group in _groups(_stored(row, data_source, index) for index, row in enumerate(rows)):
            writer.write_table(pa.Table.from_pylist(group, VIDEO_SCHEMA))
            count += len(group)
    return count


def is_prepared(file: Path | zipfile.Path) -> bool:
    """Tells whether `write_rows` wrote the file, and it still has its columns."""
    try:
        with file.open("rb") as raw:
            schema = pq.read_schema(raw)
    except (OSError, pa.ArrowException):
        return False  # reading its rows names the fault
    return VERSION_KEY in (schema.metadata or {}) and all(column in schema for column in SCHEMA)


def check_version(file: object, schema: pa.Schema) -> None:
    """Refuses a version that this release cannot read. A file without a version is another program's."""
    if version := (schema.metadata or {}).get(VERSION_KEY, b"").decode(errors="replace"):
        found = int(version) if version.isdecimal() else version
        check_format(file, FORMAT_VERSION if found == 1 else found, FORMAT_VERSION)


def _groups(rows: Iterable[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    group, size = [], 0
    for row in rows:
        group.append(row)
        size += sum(len(image["bytes"]) for image in row["images"])
        size += sum(len(frame) for video in row["videos"] for frame in video["frames"])
        if len(group) == _GROUP_ROWS or size >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _stored(row: Row, data_source: str, index: int) -> dict[str, Any]:
    try:
        row = checked(row)
    except UserError as error:
        raise UserError(f"Row {row.id}: {error}") from None
    system = [{"role": "system", "content": row.system}] if row.system else []
    return {
        "data_source": data_source,
        "prompt": [*system, {"role": "user", "content": row.prompt}],
        "images": [{"bytes": embed(image).data} for image in row.images],
        "reward_model": {"style": "rule", "ground_truth": row.answer},
        "extra_info": {"index": index, "id": row.id, "details": json.dumps(row.details)},
        "videos": [{"frames": list(clip.frames), "fps": clip.fps} for clip in row.videos],
    }
