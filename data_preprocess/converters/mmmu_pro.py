"""MMMU-Pro. The paper's table uses the vision setting; files of a standard setting are known by their columns."""

from dataclasses import replace

from verl_pepo.data_preprocess.conversion import Splits, convert, id_of, question_row
from verl_pepo.data_preprocess.prompts import IMAGE_MARKER, NUMBERED_MARKER, THINK_THEN_BOX, list_options, option_letter
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source

HUB_ID = "MMMU/MMMU_Pro"
SPLITS = ("test",)
_VISION_QUESTION = "The picture shows a question and its options. Give the letter of the right option."
_STANDARD_NOTE = "from a standard setting, where the paper uses the vision setting"


def read(source: Source) -> Splits:
    def row(record: Record) -> Row:
        options = record.texts("options")
        if "question" in record:
            marked = list_options(record.text("question"), options)
            question = NUMBERED_MARKER.sub(IMAGE_MARKER, marked)
            images = [record.get(f"image_{number}") for number in NUMBERED_MARKER.findall(marked) or [1]]
        else:
            question, images = _VISION_QUESTION, [record.get("image")]
        converted = question_row(
            id_of(record),
            question,
            map(source.picture, images),
            option_letter(record.text("answer"), options),
            THINK_THEN_BOX,
            choices=options,
        )
        return replace(converted, notes=[_STANDARD_NOTE]) if "question" in record else converted

    return {"test": convert(source.records("data.jsonl", split="test", config="vision"), row)}
