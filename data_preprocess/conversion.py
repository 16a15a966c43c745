"""From records to rows: every record ends as rows, as dropped for a stated reason, or as a bad row with its place."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from verl_pepo.data_preprocess.images import ImageSource
from verl_pepo.data_preprocess.prompts import instruct, place_images
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row, checked
from verl_pepo.errors import UserError


@dataclass(frozen=True)
class Dropped:
    """Left out by the dataset's row filter."""

    reason: str
    where: str = ""


@dataclass(frozen=True)
class BadRow:
    where: str
    fault: str


class Unsettled(UserError):
    """A doubt that one row raises about all of them, so that skipping that row would not remove it."""


Outcome = Row | Dropped | BadRow
Splits = Mapping[str, Iterable[Outcome]]


def convert(records: Iterable[Record], to_row: Callable[[Record], Row | list[Row] | Dropped]) -> Iterator[Outcome]:
    for record in records:
        try:
            if record.fault:
                raise UserError(record.fault)
            result = to_row(record)
            if isinstance(result, Dropped):
                yield replace(result, where=record.where)
            else:
                yield from [checked(row) for row in (result if isinstance(result, list) else [result])]
        except Unsettled as error:
            raise UserError(f"{record.where}: {error}") from None
        except UserError as error:
            yield BadRow(record.where, str(error))


def question_row(
    row_id: str, question: str, images: Iterable[ImageSource], answer: str, instruction: str, /, **details: object
) -> Row:
    question, placed = place_images(question, list(images))
    return Row(row_id, instruct(question, instruction), placed, answer, details)


def id_of(record: Record, column: str = "id") -> str:
    return record.text(column) if column in record else str(record.position)


def image_id(record: Record) -> str:
    """Returns a row's id in a dataset whose only ids are its images' names."""
    image = record.fields.get("image")
    return PurePosixPath(image).stem if isinstance(image, str) else str(record.position)


def draw(seed: int, key: object) -> bytes:
    """A sort key for a seeded shuffle, which is the same on every machine and in every Python version."""
    return hashlib.sha256(f"{seed}:{key}".encode()).digest()
