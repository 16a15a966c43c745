"""One table, saved in the ways that people and their programs save it."""

import codecs
import csv
import io
import json
import unicodedata

import pytest

from tests.data_preprocess.files import BLUE, GEOMETRY, RED, json_lines, write
from verl_pepo.data_preprocess.readers import text

ROWS = [
    {"image": "red.png", "question": 'Où est le "café"; ici, ou là?', "answer": "007"},
    {"image": "blue.png", "question": "Two\nlines", "answer": "1,50"},
]
EXPECTED = [
    (f'<image>Où est le "café"; ici, ou là? {GEOMETRY}', [RED], "007"),
    (f"<image>Two\nlines\n{GEOMETRY}", [BLUE], "1,50"),
]


def table(header=("image", "question", "answer"), before=(), after=(), **dialect):
    buffer = io.StringIO()
    rows = [[*before, *cells, *after] for cells in (header, *(row.values() for row in ROWS))]
    csv.writer(buffer, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return buffer.getvalue()


SAVINGS = {
    "plain.csv": table(),
    "upper.CSV": table(),
    "tabs.tsv": table(delimiter="\t"),
    "semicolons.csv": table(delimiter=";"),
    "separator line.csv": "sep=;\n" + table(delimiter=";"),
    "quoted.csv": table(quoting=csv.QUOTE_ALL),
    "windows.csv": table().replace("\n", "\r\n"),
    "old mac.csv": table().replace("\n", "\r"),
    "no last line end.csv": table().rstrip(),
    "marked.csv": table().encode("utf-8-sig"),
    "excel unicode.txt": table(delimiter="\t").encode("utf-16"),
    "big endian.csv": codecs.BOM_UTF16_BE + table().encode("utf-16-be"),
    "utf-32.csv": table().encode("utf-32"),
    "decomposed.csv": unicodedata.normalize("NFD", table()),
    "headings.csv": table((" Image Path", "QUESTION ", "Ground-Truth")),
    "title.csv": "Question,,\nby me,,\n\n" + table(),
    "blank rows.csv": table().replace("007\n", "007\n\n,,\n") + " \n\n",
    "empty columns.csv": table(before=[""], after=["", ""]),
    "pandas index.csv": table(before=[""]).replace("\n,red", "\n0,red").replace("\n,blue", "\n1,blue"),
    "list.json": json.dumps(ROWS),
    "indented.json": json.dumps(ROWS, indent=2, ensure_ascii=False).encode("utf-16"),
    "wrapped.json": json.dumps({"data": ROWS}, indent=2),
    "described.json": json.dumps({"info": {"year": 2024}, "classes": [{"label": "a"}], "Questions": ROWS}),
    "deep.json": json.dumps({"status": "ok", "result": {"count": 2, "items": ROWS}}, indent=1),
    "keyed under a key.json": json.dumps({"info": {"year": 2024}, "problems": dict(enumerate(ROWS))}),
    "pages.jsonl": json_lines({"page": page, "examples": [row]} for page, row in enumerate(ROWS)),
    "keyed.json": json.dumps(dict(enumerate(ROWS))),
    "lines.json": json_lines(ROWS),
    "list.jsonl": json.dumps(ROWS),
    "spaced.jsonl": ("\n" + json_lines(ROWS).replace("}\n", "}\r\n\r\n")).encode("utf-8-sig"),
    "indented.jsonl": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "table.parquet": ROWS,
}


def contents(splits):
    return [(row.prompt, row.colours, row.answer) for row in splits["train"]]


@pytest.mark.parametrize("name", SAVINGS)
def test_every_saving_gives_the_same_rows(prepare, with_image, name):
    assert contents(prepare("custom", write(with_image / name, SAVINGS[name]))) == EXPECTED


def test_the_key_of_the_rows_or_the_document_names_their_split(prepare, with_image):
    splits = prepare("custom", write(with_image / "all.json", {"version": 1, "train": ROWS, "dev": ROWS[:1]}))
    assert {split: len(rows) for split, rows in splits.items()} == {"train": 2, "val": 1}
    assert list(prepare("custom", write(with_image / "all.json", {"dataset_split": "test", "data": ROWS}))) == ["test"]


def test_a_row_with_a_list_of_objects_stays_one_row(prepare, with_image):
    file = write(with_image / "rows.jsonl", [ROWS[0] | {"follow_ups": [ROWS[1]]}])
    assert contents(prepare("custom", file)) == EXPECTED[:1]


def test_a_code_page_is_asked_for_and_not_guessed(prepare, with_image):
    file = write(with_image / "rows.csv", table().encode("cp1252"))
    message = prepare.error("custom", file)
    assert "rows.csv, line 2" in message and "--encoding" in message
    assert contents(prepare("custom", file, "--encoding", "cp1252")) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_without_a_byte_order_mark_is_asked_for_and_not_guessed(prepare, with_image, encoding):
    file = write(with_image / "rows.csv", table().encode(encoding))
    message = prepare.error("custom", file)
    assert "without a byte-order mark" in message and "--encoding" in message
    assert contents(prepare("custom", file, "--encoding", encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding", "cause"),
    [
        ("plain.csv", "klingon", "no text encoding 'klingon'"),
        ("marked.csv", "cp1252", "is marked as utf-8"),
        ("table.parquet", "cp1252", "has no effect"),
    ],
)
def test_an_encoding_that_cannot_apply_is_refused(prepare, with_image, name, encoding, cause):
    assert cause in prepare.error("custom", write(with_image / name, SAVINGS[name]), "--encoding", encoding)


FAULTS = {
    "empty.csv": ("", "is empty"),
    "empty.json": (" \n", "is empty"),
    "header only.csv": ("image,question,answer\n", "gives no train rows"),
    "no rows.json": ("[]", "gives no train rows"),
    "no header.csv": ("red.png,Why?,3\n", "has no header"),
    "stray comma.csv": (table() + "red.png,Why, then?,3\n", "line 5: the line has 4 cell(s) for 3 columns"),
    "short.csv": ("Title\n" + table() + "red.png,Why?\n", "line 6: the line has 2 cell(s)"),
    "open quote.csv": (table() + 'red.png,"Why?,3\nred.png,Why?,3\n', 'line 5: a cell opens with "'),
    "cut.jsonl": (json_lines(ROWS)[:-9], "line 2: this is not valid JSON"),
    "cut.json": (json.dumps(ROWS, indent=1)[:-2], "line 11: this is not valid JSON"),
    "one line.json": (json.dumps([*ROWS, ROWS[0] | {"answer": ""}]), "one line.json, entry 3: the answer is empty"),
    "indented.json": (json.dumps([*ROWS, "text"], indent=1), "indented.json, entry 3: this is not an object"),
    "indented.jsonl": ("\n" + SAVINGS["indented.jsonl"] + '\n\n"text"', "line 13: this is not an object"),
    "two lists.json": (json.dumps(ROWS) + "\n" + json.dumps(ROWS), "line 2: this is not valid JSON"),
    "nested.json": ("[" * 100_000, "nested too deeply"),
    "workbook.csv": (b"PK\x03\x04....", "Save the sheet as CSV"),
    "workbook.xlsx": (b"PK\x03\x04....", "ends in none of .csv"),
    "text.parquet": (table(), "as Parquet"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_faulty_file_is_named_with_the_cause(prepare, with_image, name):
    content, cause = FAULTS[name]
    message = prepare.error("custom", write(with_image / name, content))
    assert name in message and cause in message


def test_an_endless_line_is_refused(prepare, with_image, monkeypatch):
    monkeypatch.setattr(text, "MAX_CHARACTERS", 100)
    assert "line 5 has more than 100" in prepare.error("custom", write(with_image / "rows.csv", table() + "x" * 200))
