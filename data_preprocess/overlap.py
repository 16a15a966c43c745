"""Finds training rows that also occur in another split, by their question and their pixels."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path

import xxhash
from PIL import Image

from verl_pepo.data_preprocess.conversion import Dropped, Outcome
from verl_pepo.data_preprocess.images import embed
from verl_pepo.data_preprocess.prompts import INSTRUCTIONS, MARKERS
from verl_pepo.data_preprocess.readers.arrow import parquet_records
from verl_pepo.data_preprocess.rows import Row

_INSTRUCTIONS = sorted(INSTRUCTIONS.values(), key=len, reverse=True)  # some begin with another


@dataclass(frozen=True)
class _Content:
    id: str
    prompt: str
    images: Sequence[bytes]  # with the frames of the videos


class HeldOut:
    """The rows of the splits that are not for training. Their files are read when the first row is looked up."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self._files = files
        self._pixel_digests: dict[bytes, bytes] = {}  # by the digest of an encoded image

    def splits_of(self, row: Row) -> list[str]:
        """The splits that have this row's question with the same images and videos."""
        frames = [frame for clip in row.videos for frame in clip.frames]
        return self._splits_of(_Content(row.id, row.prompt, [*(embed(image).data for image in row.images), *frames]))

    def kept_out_of(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        """Drops the training rows that are held out."""
        for outcome in outcomes:
            if isinstance(outcome, Row) and (splits := self.splits_of(outcome)):
                yield Dropped(f"also in the {splits[0]} split, by content", f"id {outcome.id}")
            else:
                yield outcome

    def report(self, train: Path) -> list[str]:
        """A line for each split that shares rows with this training file."""
        counts: Counter[str] = Counter()
        first: dict[str, str] = {}
        for content in _contents(train) if self._files else ():
            for split in self._splits_of(content):
                counts[split] += 1
                first.setdefault(split, content.id)
        return [
            f"Warning: {count} row(s) of train also occur in {split}, with the same question and images (first: id "
            f"{first[split]}). Results on {split} will be too good. Remove them from one of the two."
            for split, count in counts.items()
        ]

    def _splits_of(self, content: _Content) -> list[str]:
        with_question = self._rows.get(_question_digest(content.prompt))
        return with_question.get(self._media_digest(content.images), []) if with_question else []

    @cached_property
    def _rows(self) -> dict[bytes, dict[bytes, list[str]]]:
        """The splits, by question and then by media."""
        rows: dict[bytes, dict[bytes, list[str]]] = defaultdict(dict)
        for split, file in self._files.items():
            for content in _contents(file):
                splits = rows[_question_digest(content.prompt)].setdefault(self._media_digest(content.images), [])
                if split not in splits:
                    splits.append(split)
        return rows

    def _media_digest(self, images: Sequence[bytes]) -> bytes:
        return xxhash.xxh3_128_digest(b"".join(map(self._pixel_digest, images)))

    def _pixel_digest(self, data: bytes) -> bytes:
        """The same for an image in another lossless format, or with other metadata."""
        if (key := xxhash.xxh3_128_digest(data)) not in self._pixel_digests:
            with Image.open(BytesIO(data)) as image:
                self._pixel_digests[key] = xxhash.xxh3_128_digest(str(image.size).encode() + image.tobytes())
        return self._pixel_digests[key]


def _question_digest(prompt: str) -> bytes:
    """Splits may have been prepared with different instructions."""
    for instruction in _INSTRUCTIONS:
        prompt = prompt.replace(instruction, "")
    return xxhash.xxh3_128_digest("".join(MARKERS.sub("", prompt).split()).casefold().encode())


def _contents(file: Path) -> Iterator[_Content]:
    for record in parquet_records([file]):
        images = [image["bytes"] for image in record.items("images")]
        frames = [frame for video in record.fields.get("videos") or () for frame in video["frames"]]
        yield _Content(record.get("extra_info")["id"], record.items("prompt")[-1]["content"], [*images, *frames])
