"""PAPO's evaluation suite, on which the paper's ViRL39K table rests: one file per benchmark."""

import re
from functools import partial

from verl_pepo.data_preprocess.chat import read_chat
from verl_pepo.data_preprocess.conversion import Splits, convert, id_of, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_BOX
from verl_pepo.data_preprocess.readers.record import Record, as_text
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError

HUB_ID = "PAPO-Galaxy/PAPO_eval"
DATA_SOURCE = "papo_{split}"
_TABLES = {
    "geometry3k": "hiyouga_geometry3k",
    "mathvista": "AI4Math_MathVista",
    "wemath": "We_Math",
    "mathverse": "AI4Math_MathVerse",
    "logicvista": "lscpku_LogicVista",
    "counting": "BUAADreamer_clevr_count_70k",
    "mmmu_pro": "MMMU_MMMU_Pro",
}
SPLITS = tuple(_TABLES)
# PAPO words the instruction a little differently from the paper.
_OWN_INSTRUCTION = re.compile(r"(you )?first think through the reasoning.{,200}?\\boxed\{\}\.?", re.I | re.DOTALL)


def read(source: Source) -> Splits:
    archives = [f"*{'We-Math_We-Math' if name == 'We_Math' else name}_images.zip" for name in _TABLES.values()]
    source.download(*(f"data/{name}-*.parquet" for name in _TABLES.values()), *archives)
    tables = source.tables()
    if not (found := {split: tables[name] for split, name in _TABLES.items() if name in tables}):
        raise UserError(f"{source} has none of PAPO's tables ({', '.join(_TABLES.values())}). Check --source.")
    return {split: convert(table(), partial(_row, source)) for split, table in found.items()}


def _row(source: Source, record: Record) -> Row:
    chat = read_chat(record.items("messages"))
    return question_row(
        id_of(record),
        _OWN_INSTRUCTION.sub("", chat.question).strip(),
        [source.picture(re.sub(r"^(\./)?(data/)?images/", "", path)) for path in record.texts("images")],
        as_text(chat.response, "the assistant's turn"),
        THINK_THEN_BOX,
    )
