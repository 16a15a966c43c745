"""A first pass through a table, for what no single row can tell."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from verl_pepo.data_preprocess.converters.custom.answers import Numbering, read_options
from verl_pepo.data_preprocess.converters.custom.columns import NAMES, Cells, Named
from verl_pepo.data_preprocess.converters.custom.layouts import Table
from verl_pepo.data_preprocess.decoding import SUFFIXES, demuxer_of
from verl_pepo.data_preprocess.readers.record import SPLIT_WORDS, Record, as_list, is_blank
from verl_pepo.errors import UserError

SPLIT_NAME = re.compile(r"\w[\w.-]{,99}")
_MAX_SPLITS = 20
_VIDEO_SUFFIX = re.compile("|".join(map(re.escape, (*SUFFIXES, ".gif"))), re.IGNORECASE)
_BEFORE_A_NAME = re.compile(r"""[/\\>]|[\[ ]['"]""")


class Survey:
    def __init__(self, table: Table, named: Named, numbering: Numbering) -> None:
        self.table, self.named = table, table.named | named
        self.size = 0
        self.columns: dict[str, None] = {}  # in their order
        self.filled: set[str] = set()
        self.video_names: Counter[int] = Counter()  # how often a file seems to occur, by the hash of its stem or bytes
        self.has_several_images = False  # in one row
        splits: dict[str, None] = {}
        for record in table.records():
            self.size += 1
            self.columns |= dict.fromkeys(record.fields)
            self.filled |= {name for name in record.fields.keys() - self.filled if not is_blank(record.fields[name])}
            cells = self.cells(record)
            self.video_names.update(map(hash, _video_names(record, self.named.get("video", NAMES["video"]))))
            if len(splits) <= _MAX_SPLITS and (split := _split(cells)):
                splits[split] = None
            with suppress(UserError):  # converting the row names its fault
                self.has_several_images |= sum(len(as_list(value)) for value in cells.values("image")) > 1
                if options := read_options(cells.values("options")):
                    numbering.add(cells.value("answer"), options)
        self._check_named(named)
        self.video_columns = self.filled & set(NAMES["video"])
        if len(splits) > _MAX_SPLITS:
            raise UserError(
                f"The split column of {table.name} has more than {_MAX_SPLITS} values. Name the right one with "
                "--column split=NAME, or none with --column split=."
            )
        # A file that is named for a split often repeats that split, in the words of its first publisher.
        self.by_column = len(splits) > (1 if table.split and not named.get("split") else 0)
        self.splits = list(splits) if self.by_column else [table.split or table.default_split]

    def cells(self, record: Record) -> Cells:
        return Cells(record, self.named, self.filled)

    def records(self, split: str) -> Iterator[Record]:
        """Those that belong to no split are bad rows of the first."""
        for record in self.table.records():
            if not self.by_column or (rows_split := _split(self.cells(record))) == split:
                yield record
            elif not rows_split and split == self.splits[0]:
                fault = "the split is empty, or cannot name a file. Write train, val or test."
                yield replace(record, fault=record.fault or fault)

    def _check_named(self, flags: Named) -> None:
        for purpose, names in self.named.items():
            absent = [name for name in names if name not in self.columns]
            if absent and self.columns and (purpose in flags or absent == names):
                origin = f"--column {purpose}=" if purpose in flags else "dataset_info.json"
                raise UserError(
                    f"{self.table.name} has no column '{absent[0]}', only {', '.join(self.columns)}. Correct {origin}."
                )


def _video_names(record: Record, columns: Collection[str]) -> Iterator[str | bytes]:
    for column, value in record.fields.items():
        for text in _texts(value):
            if isinstance(text, bytes):
                yield from [text] if column in columns and demuxer_of(text[:16]) else []
                continue
            starts = _VIDEO_SUFFIX.split(text)[:-1] or ([text.removesuffix(".0")] if column in columns else [])
            yield from (_BEFORE_A_NAME.split(start[-300:])[-1].strip() for start in starts)


def _texts(value: Any, depth: int = 5) -> Iterator[str | bytes]:
    if isinstance(value, bytes | str | int | float):
        yield value if isinstance(value, bytes) else str(value)[:10_000]
    elif isinstance(value, list | dict) and depth:
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item, depth - 1)


def _split(cells: Cells) -> str:
    value = cells.value("split")
    name = "" if is_blank(value) else unicodedata.normalize("NFKC", str(value)).strip().rstrip(".")
    return SPLIT_WORDS.get(name.lower(), name if SPLIT_NAME.fullmatch(name) else "")
