"""MathVista's testmini, whole, asked with its own `query`, which holds the hint, the unit and the options."""

from verl_pepo.data_preprocess.conversion import Splits, convert, question_row
from verl_pepo.data_preprocess.prompts import THINK_THEN_ANSWER
from verl_pepo.data_preprocess.readers.json_text import read_json
from verl_pepo.data_preprocess.readers.record import Record
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.source import Source
from verl_pepo.errors import UserError

HUB_ID = "AI4Math/MathVista"
SPLITS = ("test",)


def read(source: Source) -> Splits:
    queries = read_json(source.folder.file("query.json")) if source.names("query.json") else None
    if queries and queries.fault:
        raise UserError(f"{queries.where}: {queries.fault}")

    def row(record: Record) -> Row:
        pid = record.text("pid")
        if "query" not in record and not (queries and pid in queries):
            raise UserError(f"problem {pid} has no query. Give --source the folder with testmini.json and query.json.")
        return question_row(
            pid,
            queries.text(pid) if queries and "query" not in record else record.text("query"),
            [source.picture(record.get("decoded_image", "image"))],
            record.text("answer"),
            THINK_THEN_ANSWER,
            question=record.text("question") if "question" in record else None,
            choices=record.texts("choices") or None,
            precision=_precision(record.text("precision")),
            question_type=record.text("question_type"),
            answer_type=record.text("answer_type"),
        )

    return {"test": convert(source.records("testmini.json", split="testmini"), row)}


def _precision(text: str) -> int | None:
    if text and not text.removesuffix(".0").isdecimal():
        raise UserError(f"the precision '{text}' is not a number of decimal places.")
    return int(float(text)) if text else None
