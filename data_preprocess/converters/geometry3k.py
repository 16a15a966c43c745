"""Geometry3K, asked open-ended as in the paper: the choices are hidden, and the target is the right one's value."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from verl_pepo.data_preprocess.conversion import Splits, convert, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_ANSWER, option_letter
from verl_pepo.data_preprocess.readers.json_text import read_json
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source

HUB_ID = "hiyouga/geometry3k"
SPLITS = ("train", "val", "test")


def read(source: Source) -> Splits:
    """Reads Inter-GPS's <split>/<id>/ folders, or the hub's layout."""
    if raw := [split for split in SPLITS if source.names(f"{split}/*/data.json")]:
        return {split: convert(_problems(source, split), partial(_raw_row, source)) for split in raw}
    tables = source.tables(instead="<split>/<id>/data.json")
    return {split: convert(table(), partial(_hub_row, source, split)) for split, table in tables.items()}


def _problems(source: Source, split: str) -> Iterator[Record]:
    names = source.names(f"{split}/*/data.json") + source.names(f"{split}/*/img_diagram.png")
    for folder in sorted({name.rpartition("/")[0] for name in names}, key=lambda name: (len(name), name)):
        record = read_json(source.folder.file(f"{folder}/data.json"))
        yield replace(record, fields={**record.fields, "folder": folder})


def _raw_row(source: Source, record: Record) -> Row:
    folder, choices = record.text("folder"), record.texts("choices")
    answer = choices[ord(option_letter(record.text("answer"), choices)) - ord("A")]
    image = source.picture(f"{folder}/img_diagram.png")
    return question_row(folder.partition("/")[2], record.text("problem_text"), [image], answer, THINK_THEN_ANSWER)


def _hub_row(source: Source, split: str, record: Record) -> Row:
    images = map(source.picture, record.items("images"))
    row_id = f"{split}-{record.position}"
    return question_row(row_id, record.text("problem"), images, record.text("answer"), THINK_THEN_ANSWER)
