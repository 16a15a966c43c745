"""We-Math's testmini, whole."""

import re
from string import ascii_uppercase

from verl_pepo.data_preprocess.conversion import Splits, convert, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_BOX, option_letter
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source

HUB_ID = "We-Math/We-Math"
SPLITS = ("test",)
_STOP = "[.:\uff0e\u3001]"  # also the full-width stop and the ideographic comma
_SEPARATORS = " \n;\uff1b"


def read(source: Source) -> Splits:
    def row(record: Record) -> Row:
        options = record.text("option")
        choices = _split_options(options)
        return question_row(
            record.text("question_number"),
            f"{record.text('question')}\n{options}",
            [source.picture(record.get("image_path"))],
            option_letter(record.text("answer"), choices),
            THINK_THEN_BOX,
            choices=choices,
        )

    return {"test": convert(source.records("testmini.json", split="testmini"), row)}


def _split_options(text: str) -> list[str]:
    """`A. 3; B. 4`. The texts contain semicolons and capitals too, so each label is sought after the one before."""
    pieces = []
    for letter in ascii_uppercase:
        label = re.search(rf"(^|[;\uff1b])\s*{letter}\s*{_STOP}", text) or re.search(rf"\b{letter}{_STOP}\s*\S", text)
        if not label:
            break
        pieces.append(text[: label.start()])
        text = re.split(_STOP, text[label.start() :], maxsplit=1)[1]
    return [piece.strip(_SEPARATORS) for piece in [*pieces, text][1:]]
