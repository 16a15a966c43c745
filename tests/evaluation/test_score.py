import json
import os

import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

from tests.evaluation.helpers import read_lines, refusal, run, table, write_lines

ROWS = [
    {"response": "<think>Half.</think><answer>2/4</answer>", "answer": "1/2", "note": "café"},
    {"response": "So it is 50°.", "answer": 60, "note": 1.5},
]
TEXT = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


@pytest.fixture
def file(tmp_path):
    return write_lines(tmp_path / "replies.jsonl", ROWS)


def test_rows_keep_their_columns_and_gain_a_verdict(file, tmp_path):
    printed = run("score", file, "--benchmark", "geometry3k", "--out", tmp_path / "new/graded.jsonl")
    assert table(printed)["geometry3k"][:3] == ["2", "2", "50.00"]
    assert read_lines(tmp_path / "new/graded.jsonl") == [
        ROWS[0] | {"extracted": "2/4", "correct": True, "rule": "default"},
        ROWS[1] | {"extracted": "50°", "correct": False, "rule": "default"},
    ]


def test_existing_file_is_replaced_only_when_asked(file):
    command = "score", file, "--benchmark", "geometry3k", "--out", file
    assert "add --overwrite" in refusal(*command)
    assert read_lines(file) == ROWS
    run(*command, "--overwrite")
    run(*command, "--overwrite", "--rule", "published")
    assert [row["correct"] for row in read_lines(file)] == [False, False]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n\r\n").encode(),
        TEXT.rstrip().encode(),
        json.dumps(ROWS).encode(),
        ("\n " + json.dumps(ROWS, indent=4).replace("\n", "\r\n")).encode("utf-16"),
        TEXT.replace('"response"', '"Response"').replace('"note"', '"choices": NaN, "note"').encode(),
    ],
)
def test_resaved_file_gives_the_same_table(content, file):
    expected = run("score", file, "--benchmark", "custom")
    file.write_bytes(content)
    assert run("score", file, "--benchmark", "custom") == expected


def test_code_page_is_named_by_the_user(file):
    file.write_bytes(TEXT.encode("cp1252"))
    assert "line 1 is not in the encoding utf-8" in refusal("score", file, "--benchmark", "custom")
    assert table(run("score", file, "--benchmark", "custom", "--encoding", "cp1252"))["custom"][2] == "50.00"


def test_null_and_runaway_responses_are_wrong_and_reported(tmp_path):
    rows = [{"response": response, "answer": "0.5"} for response in (None, "<answer>9**9**9</answer>", 0.5, "")]
    printed = run("score", write_lines(tmp_path / "r.jsonl", rows), "--benchmark", "geometry3k")
    assert table(printed)["geometry3k"][2] == "25.00"
    assert "1 of 4 responses are null" in printed and "1 of 4 responses were too much" in printed


def test_boxes_are_pixels_unless_told_otherwise(tmp_path):
    row = {"response": "[[0, 0, 500, 500]]", "answer": [0, 0, 100, 50], "width": 200, "height": 100}
    command = "score", write_lines(tmp_path / "r.jsonl", [row]), "--benchmark", "refcoco"
    assert table(run(*command))["refcoco"][2] == "0.00"
    assert table(run(*command, "--coordinates", "thousandths"))["refcoco"][2] == "100.00"


@pytest.mark.parametrize(
    ("benchmark", "line", "message"),
    [
        ("custom", '{"response": "1", "answer": ', "this is not JSON Lines"),
        ("custom", '["1", "1"]', "not a JSON object"),
        ("custom", "[" * 100_000, "nested too deeply"),
        ("custom", '{"output": "1", "answer": "1"}', "no column 'response', only output, answer"),
        ("custom", '{"response": "1", "answer": null}', "The answer is None"),
        ("custom", '{"response": "[]", "answer": []}', "The answer is []"),
        ("custom", '{"response": "B", "answer": 2, "choices": ["up", "down"]}', "indices count from 0"),
        ("custom", '{"response": "", "answer": " "}', "The answer is ' '"),
        ("custom", '{"response": ["1", "2"], "answer": "1"}', "a line of its own"),
        ("custom", '{"response": "A", "answer": "A", "choices": 4}', "The choices are 4"),
        ("custom", '{"response": "1", "answer": "1", "replies_version": 2}', "Upgrade"),
        ("mathvista", '{"response": "1.2", "answer": "1.2", "answer_type": "float"}', "Add it as precision"),
        ("mathvista", '{"response": "1", "answer": "1", "answer_type": "real"}', "Give integer, float"),
        ("mathvista", '{"response": "A", "answer": "1", "question_type": "multi_choice"}', "has no choices"),
        ("refcoco", '{"response": "", "answer": [1, 2, 3]}', "is not a box"),
        ("refcoco", '{"response": "", "answer": [1, 2, 3, 4], "box_scale": [0, 1]}', "box_scale"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_row_is_named_by_its_line_and_nothing_is_written(benchmark, line, message, tmp_path):
    (tmp_path / "r.jsonl").write_text('{"response": "", "answer": "[1, 2, 3, 4]"}\n\n' + line)
    said = refusal("score", tmp_path / "r.jsonl", "--benchmark", benchmark, "--out", tmp_path / "out.jsonl")
    assert "r.jsonl, line 3: " in said and message in said
    assert [path.name for path in tmp_path.iterdir()] == ["r.jsonl"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--benchmark", "geometry"], "Choose one of: geometry3k"),
        (["--coordinates", "pixels"], "--coordinates has no effect"),
        (["--model", "some/model"], "no effect without --coordinates resized"),
        (["--benchmark", "lisa", "--coordinates", "resized"], "need the model"),
        (["--rule", "published"], "custom has no published rule"),
        (["--overwrite"], "--overwrite has no effect"),
        (["--out", "."], "Cannot write to ."),
    ],
)
def test_option_that_cannot_work_is_refused(options, message, file):
    benchmark = [] if "--benchmark" in options else ["--benchmark", "custom"]
    assert message in refusal("score", file, *benchmark, *options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[\n{"response": "1", "answer": "1"},\n]', "line 3: this is not a JSON array"),
        ('[{"response": "1", "answer": "1"}, "2"]', "entry 2: this is not a JSON object"),
        ('[{"response": "1", "answer": "1"}, {"answer": "1"}]', "entry 2: there is no column 'response'"),
        ("[]", "is empty"),
    ],
)
def test_fault_in_an_array_is_named_by_its_place(text, message, file):
    file.write_text(text)
    assert message in refusal("score", file, "--benchmark", "custom")


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        *((name, name) for name in ("a|b", r"a\|b", "*a* _b_ `c` ~~d~~", "<b>[a](b) &amp;", "lr_1e-6", "模型")),
        ("a\nb\x1b[31m", r"a\nb\x1b[31m"),
    ],
)
def test_name_stays_text_in_the_comparison(name, shown, tmp_path):
    file = write_lines(tmp_path / f"{name}.jsonl", [{"answer": "1", "correct": True}])
    printed = run("compare", file, file)
    cells = [token.children for token in MarkdownIt("gfm-like", {"linkify": False}).parse(printed) if token.children]
    assert [[(part.type, part.content) for part in cell] for cell in cells[5:7]] == [
        [("text", shown)],
        [("text", "100.00")],
    ]
    assert len(set(map(cell_len, printed.splitlines()))) == 1


def test_missing_or_empty_file_is_refused(tmp_path):
    assert "is not a file" in refusal("score", tmp_path / "r.jsonl", "--benchmark", "custom")
    assert "is empty" in refusal("score", write_lines(tmp_path / "r.jsonl", []), "--benchmark", "custom")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_responses_may_come_through_a_pipe(encoding):
    reading, writing = os.pipe()
    with open(writing, "w", encoding=encoding) as pipe:
        pipe.write("\ufeff" + TEXT)
    with open(reading):
        assert table(run("score", f"/dev/fd/{reading}", "--benchmark", "custom"))["custom"][:3] == ["2", "2", "50.00"]
