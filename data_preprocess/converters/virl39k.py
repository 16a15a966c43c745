"""ViRL39K, from its own release or from PAPO's copy."""

from verl_pepo.data_preprocess.conversion import Dropped, Splits, convert, id_of, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_BOX, place_images
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError
from verl_pepo.rewards.responses import last_box

HUB_ID = "TIGER-Lab/ViRL39K"
SPLITS = ("train",)


def read(source: Source) -> Splits:
    if source.location == HUB_ID:
        source.download("39Krelease.parquet", "images.zip")

    def row(record: Record) -> Row | Dropped:
        question, answer = record.text("question", "problem"), record.text("answer")
        images = [source.picture(image) for image in record.items("image", "images")]
        if not (unboxed := last_box(answer) if "\\boxed{" in answer else answer):
            return Dropped("the answer is empty, or its box does not close")
        try:
            question, images = place_images(question, images)
        except UserError:
            return Dropped("the image markers do not match the images")
        return question_row(id_of(record, "qid"), question, images, unboxed, THINK_THEN_BOX)

    return {"train": convert(source.records("39Krelease.parquet", split="train"), row)}
