"""What the puzzle datasets share. Their captions, explanations and solutions give the answer away, and stay out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

from verl_pepo.data_preprocess.conversion import image_id, question_row
from verl_pepo.data_preprocess.hub import Table
from verl_pepo.data_preprocess.prompts import ANSWER_WITH_LETTER, list_options
from verl_pepo.data_preprocess.readers import read_records
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError


def puzzle_table(source: Source, name: str) -> Table:
    """Every category as one table, from <name>/data/<category>.json or from the hub's layout."""
    other = "PuzzleVQA" if name == "AlgoPuzzleVQA" else "AlgoPuzzleVQA"
    if source.names(f"{other}/data/*.json") and not source.names(f"{name}/data/*.json"):
        raise UserError(f"{source} holds {other}, and not {name}. Check --source.")
    is_hub_layout = source.names("*.parquet", "*.arrow")
    names = source.names(f"{name}/data/*.json", "data/*.json", *([] if is_hub_layout else ["*.json"]))
    tables: list[Table] = [partial(read_records, source.folder.file(category)) for category in names]
    tables = tables or list(source.tables(instead="data/<category>.json").values())

    def records() -> Iterator[Record]:
        for position, record in enumerate(chain.from_iterable(table() for table in tables)):
            yield replace(record, position=position)

    return records


def puzzle_row(source: Source, record: Record) -> Row:
    options, answer = record.texts("options"), record.text("answer")
    if options.count(answer) != 1:
        raise UserError(f"the answer '{answer}' must equal exactly one of the options {options}.")
    return question_row(
        image_id(record),
        list_options(record.text("question"), options),
        [source.picture(record.get("image"))],
        chr(ord("A") + options.index(answer)),
        ANSWER_WITH_LETTER,
        choices=options,
    )
