"""R1-V's 200 counting questions on Super-CLEVR scenes."""

from pathlib import PurePosixPath

from verl_pepo.data_preprocess.conversion import Splits, convert, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_BOX
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source

HUB_ID = None
SPLITS = ("test",)


def read(source: Source) -> Splits:
    def row(record: Record) -> Row:
        path = PurePosixPath(record.text("image_path"))
        image = source.picture(path.name)
        return question_row(path.stem, record.text("question"), [image], record.text("ground_truth"), THINK_THEN_BOX)

    return {"test": convert(source.records("superclevr_test200_counting_problems.jsonl", split="test"), row)}
