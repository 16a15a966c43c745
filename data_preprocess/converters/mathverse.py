"""MathVerse's testmini in all five versions. The paper keeps the multiple-choice rows."""

from verl_pepo.data_preprocess.conversion import Dropped, Splits, convert, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_ANSWER
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source

HUB_ID = "AI4Math/MathVerse"
SPLITS = ("test",)


def read(source: Source) -> Splits:
    def row(record: Record) -> Row | Dropped:
        if record.text("question_type") != "multi-choice":
            return Dropped("not multiple choice")
        return question_row(
            record.text("sample_index"),
            record.text("question"),  # empty in the Vision Only version
            map(source.picture, record.items("image")),
            record.text("answer"),
            THINK_THEN_ANSWER,
            problem_version=record.text("problem_version"),
        )

    return {"test": convert(source.records("testmini.json", split="testmini", config="testmini"), row)}
