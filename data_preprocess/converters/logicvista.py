"""LogicVista. The paper keeps the rows whose answer is one letter."""

import re

from verl_pepo.data_preprocess.conversion import Dropped, Splits, convert, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_ANSWER
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source

HUB_ID = "lscpku/LogicVista"
SPLITS = ("test",)


def read(source: Source) -> Splits:
    def row(record: Record) -> Row | Dropped:
        if not re.fullmatch("[A-Za-z]", answer := record.text("answer")):
            return Dropped("the answer is not a single letter")
        image = source.picture(record.get("image", "imagename"))
        return question_row(record.text("id", "key"), record.text("question"), [image], answer, THINK_THEN_ANSWER)

    return {"test": convert(source.records("dataset.json", split="test"), row)}
