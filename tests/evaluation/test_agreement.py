"""`score` against the verdicts that other projects published for real responses. `pytest -s` prints the counts."""

import ast
import csv
import json
from pathlib import Path

import pytest

from tests.evaluation.helpers import read_lines, run, write_lines

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the real replies in ../shared/samples are absent")

# Model-labelled. The official scorer turns a refusal, or a value that is no option, into the nearest option, and in
# these rows that happens to be the true one.
PAID_BY_CHANCE = {"5", "228", "653", "688", "705", "740", "776", "821", "884"}


def logged(pattern):
    files = sorted(SAMPLES.glob(pattern))
    if files[0].suffix == ".jsonl":
        return [row for file in files for row in read_lines(file)]
    content = json.loads(files[0].read_text())
    return content.get("results") or list(content.values())


def model_outputs(pattern, verdict):
    return [{"response": r["model_output"], "answer": r["ground_truth"], "theirs": verdict(r)} for r in logged(pattern)]


def mathvista(response):
    return [row | {"response": response(row), "theirs": row["true_false"]} for row in logged("mathvista/*/*/output*")]


def held_out_mathvista():
    return [row for row in mathvista(lambda row: row["response"]) if int(row["pid"]) % 2 == 0]


def logicvista():
    with next(SAMPLES.glob("logicvista/eval/results/*.csv")).open() as file:
        rows = [row for row in csv.DictReader(file) if row["id"]]
    answers = (", ".join(ast.literal_eval(row["true answer"])).upper() for row in rows)
    return [
        {"response": row["GPT4 answer raw"], "answer": answer, "theirs": row["match?"] == "1"}
        for row, answer in zip(rows, answers, strict=True)
        if answer
    ]


def puzzles():
    rows = logged("puzzlevqa/outputs_dynamic/*/*/*")
    return [row | {"response": row["raw_output"], "theirs": str(row["pred"]) == str(row["answer"])} for row in rows]


SETS = {
    "MathVista, extraction": ("mathvista", 0.995, lambda: mathvista(lambda r: f"<answer>{r['extraction']}</answer>")),
    "MathVista, whole reply": ("mathvista", 0.98, lambda: mathvista(lambda row: row["response"])),
    "MathVista, whole reply, even ids": ("mathvista", 0.98, held_out_mathvista),
    "RefCOCO": ("refcoco", 0.995, lambda: model_outputs("refcoco/logs/*", lambda row: row["correct"])),
    "GeoQA": ("geometry3k", 0.95, lambda: model_outputs("geoqa*/logs/*", lambda row: row["is_correct"])),
    "Geometry3K": ("geometry3k", 0.95, lambda: model_outputs("geometry3k/outputs/*", lambda row: row["is_correct"])),
    "MMMU-Pro": ("mmmu_pro", 0.95, lambda: [row | {"theirs": row["if_right"]} for row in logged("mmmu_pro/output/*")]),
    "LogicVista": ("logicvista", 0.995, logicvista),
    "PuzzleVQA": ("puzzlevqa", 0.99, puzzles),
    "SuperCLEVR": (
        "superclevr",
        0.995,
        lambda: model_outputs("superclevr/logs/*", lambda row: row["extracted_answer"] == row["ground_truth"]),
    ),
}


@pytest.mark.parametrize(
    ("name", "rule"),
    [*((name, "default") for name in SETS), ("MathVista, extraction", "published"), ("RefCOCO", "published")],
)
def test_verdicts_agree(name, rule, tmp_path):
    benchmark, floor, rows = SETS[name]
    file, out = write_lines(tmp_path / "in.jsonl", rows()), tmp_path / "out.jsonl"
    run("score", file, "--benchmark", benchmark, "--rule", rule, "--out", out)
    graded = read_lines(out)
    agreed = [row["correct"] == bool(row["theirs"]) for row in graded]
    print(f"{name}, {rule} rule: {sum(agreed)} of {len(agreed)}")
    by_chance = [row for row in graded if rule == "default" and row.get("pid") in PAID_BY_CHANCE]
    assert not any(row["correct"] for row in by_chance)
    assert sum(agreed) + len(by_chance) >= floor * len(agreed)
