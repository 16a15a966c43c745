"""The user's own rows, in plain tables or in the layouts of other training and evaluation tools."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

from verl_pepo.data_preprocess.conversion import Outcome, Splits, convert
from verl_pepo.data_preprocess.converters.custom.answers import Numbering
from verl_pepo.data_preprocess.converters.custom.boxes import Boxes
from verl_pepo.data_preprocess.converters.custom.clips import Clips, Decoded
from verl_pepo.data_preprocess.converters.custom.columns import NAMES, header_names, named_columns
from verl_pepo.data_preprocess.converters.custom.images import Images, UsedFiles
from verl_pepo.data_preprocess.converters.custom.layouts import find_tables, unused_files
from verl_pepo.data_preprocess.converters.custom.row import RowReader
from verl_pepo.data_preprocess.converters.custom.survey import SPLIT_NAME, Survey
from verl_pepo.data_preprocess.flags import Flags
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError

HUB_ID = None
SPLITS = ()
OPTIONS = [flag.name for flag in fields(Flags)]
_NOT_IMAGES = re.compile(r"extra_info|data_source|ability|history|kto_tag|[a-z]")


def read(source: Source, **options: Any) -> Splits:
    flags = Flags(**options)
    named = named_columns(flags.column or ())
    if flags.split is not None:
        if not SPLIT_NAME.fullmatch(flags.split):
            raise UserError(f"--split '{flags.split}' cannot name a file. Use letters, digits, '_' and '-'.")
        if not (source.path and source.path.is_file()):
            raise UserError(f"--split names the output for one file, and {source} is not a file. Leave it out.")
        if named.get("split"):
            raise UserError("--split and --column split= both say where the rows go. Leave one out.")
        named["split"] = []
    layout = find_tables(source, header_names(named), flags.encoding)
    numbering = Numbering()
    surveys = [Survey(replace(table, split=flags.split or table.split), named, numbering) for table in layout.tables]
    used, boxes, decoded = UsedFiles(), Boxes(flags), Decoded(surveys)  # all tables share these
    readers = []
    for survey in surveys:
        images = Images(source, survey, used)
        readers.append(RowReader(survey, images, Clips(survey, images, decoded, flags), numbering, boxes, flags))

    def remarks() -> Iterator[str]:
        flags.check_all_applied()
        boxes.check_settled(str(source))
        yield from layout.remarks
        yield from unused_files(source, layout, used)

    source.remarks = remarks()
    splits = dict.fromkeys(name for survey in surveys for name in survey.splits)
    return {name: _rows(source, readers, name) for name in sorted(splits, key=lambda name: name != "train")}


def _rows(source: Source, readers: Sequence[RowReader], split: str) -> Iterator[Outcome]:
    before = 0  # rows without an id are numbered through all tables of their split
    for reader in (reader for reader in readers if split in reader.survey.splits):
        records = (replace(record, position=before + record.position) for record in reader.survey.records(split))
        has_rows = has_media = False
        for outcome in convert(records, reader.row):
            has_rows |= isinstance(outcome, Row)
            has_media |= isinstance(outcome, Row) and bool(outcome.images or outcome.videos)
            yield outcome
        if has_rows and not has_media:
            _check_text_only(source, reader.survey, reader.clips)
        before += reader.survey.size


def _check_text_only(source: Source, survey: Survey, clips: Clips) -> None:
    if "image" in survey.named or survey.columns.keys() & NAMES["image"] or clips.has_column:
        return
    known = {name for names in NAMES.values() for name in names} - clips.text_columns
    known |= {name for names in survey.named.values() for name in names}
    if unknown := [name for name in survey.columns if name not in known and not _NOT_IMAGES.fullmatch(name)]:
        raise UserError(
            f"{source} has no 'image' column. If one of {', '.join(unknown)} holds the images, name it with "
            "--column image=NAME, and if it holds videos, with --column video=NAME; for rows of text only, add "
            "--column image= without a name."
        )
