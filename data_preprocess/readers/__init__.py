"""Files as records, a few at a time."""

from collections.abc import Collection, Iterator

from verl_pepo.data_preprocess.readers.arrow import parquet_records
from verl_pepo.data_preprocess.readers.delimited import delimited_records
from verl_pepo.data_preprocess.readers.json_text import json_records
from verl_pepo.data_preprocess.readers.record import File, Record
from verl_pepo.errors import UserError

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
DELIMITED_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*DELIMITED_SUFFIXES, *JSON_SUFFIXES, ".parquet")


def read_records(file: File, columns: Collection[str] = (), encoding: str | None = None) -> Iterator[Record]:
    """`columns` are names by which the header line of a CSV file, or the rows within a JSON object, are known."""
    suffix = file.suffix.lower()
    if suffix in JSON_SUFFIXES:
        return json_records(file, columns, encoding)
    if suffix in DELIMITED_SUFFIXES:
        return delimited_records(file, columns, encoding)
    if suffix != ".parquet":
        raise UserError(f"{file} ends in none of {', '.join(SUFFIXES)}. Save it as one of these.")
    if encoding:
        raise UserError(f"--encoding has no effect on {file}, as Parquet is always UTF-8. Leave it out.")
    return parquet_records([file])
