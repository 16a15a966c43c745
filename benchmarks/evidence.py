"""The paper's token analysis on SmolVLM-256M, in parts of twelve questions. Finished parts are not repeated."""

import argparse
import json
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import runs
from verl_pepo.evaluation.intervals import bootstrap
from verl_pepo.evaluation.responses import as_lines
from verl_pepo.storage import write_atomically

MODEL = "HuggingFaceTB/SmolVLM-256M-Instruct"
PROCESSOR = "--processor-kwargs", '{"do_image_splitting": false}'
SAMPLING = "--samples", "8", "--temperature", "1", "--max-tokens", "128", "--batch-size", "48"
PRESETS = {"default": (), "released": ("algorithm.pepo.temperature=1.8", "algorithm.pepo.first_layer=0")}
PARTS = {"solve": 4, "describe": 8}
PART, RESAMPLES, OPENING, MIN_COUNT, WORDS = 12, 2000, 20, 50, 10
SHAPES = {
    "triangle": "triangle|triangular",
    "circle": "circle|circular",
    "quadrilateral": "quadrilateral|parallelogram|rectangle|rectangular|trapezoid|rhombus|square",
}
RESPONSE = ["id", "sample"]


def first_shape(text: str) -> str | None:
    found = re.search("|".join(f"(?P<{name}>{words})" for name, words in SHAPES.items()), text, re.IGNORECASE)
    return found.lastgroup if found else None


def questions(source: Path, task: str, part: int) -> list[dict[str, Any]]:
    """Returns rows for `prepare custom`, in the order of their ids. A part of `describe` has as many of each shape."""
    groups: dict[str | None, list[dict[str, Any]]] = {}
    for file in sorted(source.glob("*/data.json")):
        problem = json.loads(file.read_text())
        row = {"id": file.parent.name, "image": str(file.with_name("img_diagram.png").absolute())}
        if task == "solve":
            options = [f"{letter}. {text}" for letter, text in zip("ABCD", problem["choices"], strict=True)]
            question = "\n".join([problem["problem_text"], *options, "Let's think step by step."])
            row |= {"question": question, "options": problem["choices"], "answer": problem["answer"]}
            groups.setdefault(None, []).append(row)
        elif len(kinds := problem["problem_type_graph"]) == 1 and (shape := first_shape(kinds[0])):
            row |= {"question": "Describe the geometric figure briefly.", "answer": shape}
            groups.setdefault(shape, []).append(row)
    size = PART // max(len(groups), 1)
    return [row for group in groups.values() for row in group[part * size : (part + 1) * size]]


def run_part(source: Path, out: Path, task: str, part: int, preset: str) -> Path:
    """Returns the folder of the report."""
    folder = out / f"{task}-{part}"
    data, graded, report = folder / "data/test.parquet", folder / "graded.jsonl", folder / preset

    def command(*arguments: str | Path) -> None:
        runs.run_logged([str(argument) for argument in arguments], folder / "log.txt")

    if not data.exists():
        if len(rows := questions(source, task, part)) < PART:
            raise SystemExit(f"{source} has too few problems as <id>/data.json. Give Geometry3K's test folder.")
        table = folder / "test.jsonl"
        _write_lines(table, rows)
        command("prepare", "custom", "--source", table, "--out", data.parent, "--instruction", "none")
    if not graded.exists():
        command("eval", MODEL, "--benchmark", "custom", "--data", data, "--out", folder / "eval", *SAMPLING, *PROCESSOR)
        responses = _read_lines(folder / "eval/custom-test.jsonl")
        if task == "describe":
            for response in responses:
                shape = first_shape(response["response"])
                response |= {"extracted": shape, "correct": shape == response["answer"], "rule": "first shape"}
        _write_lines(graded, responses)
    if not report.exists():
        if preset == "released":  # it gives only the spread of the weights, for which fewer responses do
            responses = [response for response in _read_lines(graded) if response["sample"] < 2]
            graded = folder / "first-two.jsonl"
            _write_lines(graded, responses)
        unfinished = folder / "unfinished"
        shutil.rmtree(unfinished, ignore_errors=True)
        inputs = "--model", MODEL, "--data", data, "--replies", graded
        command("analyze", *inputs, "--out", unfinished, *PROCESSOR, *PRESETS[preset])
        unfinished.rename(report)
    return report


def _read_lines(file: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in file.read_bytes().splitlines()]


def _write_lines(file: Path, rows: list[dict[str, Any]]) -> None:
    write_atomically(file, as_lines(rows))


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    questions: int

    def __str__(self) -> str:
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g}), {self.questions} questions"


def estimate(table: pd.DataFrame, columns: Sequence[str], statistic: Callable[..., Any] = np.mean) -> Estimate:
    """Returns `statistic` of the columns, and its 95% bootstrap interval. A question's rows are drawn together."""
    groups = [rows[list(columns)].to_numpy() for _, rows in table.groupby("id")]
    if len(groups) < 2:
        return Estimate(np.nan, np.nan, np.nan, len(groups))

    def of_drawn(drawn: np.ndarray) -> float:
        return statistic(*np.concatenate([groups[index] for index in drawn]).T)

    return Estimate(*bootstrap(of_drawn, len(groups), RESAMPLES), len(groups))


def top_over_bottom(signal: np.ndarray, shift: np.ndarray) -> float:
    low, high = np.percentile(signal, [10, 90])
    return shift[signal >= high].mean() / shift[signal <= low].mean()


def above_chance(given: np.ndarray, truth: np.ndarray) -> float:
    """Returns the accuracy, minus that of the same answers when each meets the truth of a random question."""
    return (given == truth).mean() - sum((given == one).mean() * (truth == one).mean() for one in sorted(set(truth)))


def centred(tokens: pd.DataFrame, by: str) -> pd.DataFrame:
    """Subtracts from VS and the shift their means over the tokens that have the same `by`."""
    columns = ["similarity", "shift"]
    return tokens.assign(**(tokens[columns] - tokens.groupby(by)[columns].transform("mean")))


def correlation(tokens: pd.DataFrame, signal: str) -> Estimate:
    """Averages Spearman's correlation of `signal` with the shift over responses of at least OPENING tokens."""
    long = tokens[tokens["tokens"] >= OPENING].groupby(RESPONSE)[[signal, "shift"]]
    return estimate(long.apply(lambda rows: rows.corr("spearman").iloc[0, 1]).reset_index(name="rho"), ["rho"])


def right_minus_wrong(rows: pd.DataFrame, column: str) -> Estimate:
    """Compares the responses' means of `column` inside each question that has both kinds. The rows may be tokens."""
    responses = rows.groupby([*RESPONSE, "correct"])[column].mean()
    sides = responses.groupby(["id", "correct"]).mean().unstack().reindex(columns=[False, True])
    return estimate(sides.diff(axis=1)[True].dropna().reset_index(name="difference"), ["difference"])


def frequent(tokens: pd.DataFrame) -> pd.DataFrame:
    """Keeps and strips the tokens of letters or digits that occur MIN_COUNT times, except LaTeX commands."""
    command = tokens.groupby(RESPONSE)["text"].shift(fill_value="").str.endswith("\\") & tokens["text"].str.isalpha()
    words = tokens.assign(text=tokens["text"].str.strip())
    words = words[words["text"].str.isalnum() & ~command]
    return words[words.groupby("text")["text"].transform("size") >= MIN_COUNT]


def read(reports: Sequence[Path]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Reads the responses and the tokens of these reports together."""
    responses, tokens = (
        pd.concat([pd.read_parquet(report / name) for report in reports], ignore_index=True)
        for name in ("replies.parquet", "tokens.parquet")
    )
    graded = pd.DataFrame([row for report in reports for row in _read_lines(report.with_name("graded.jsonl"))])
    responses = responses.merge(graded[[*RESPONSE, "extracted", "answer", "truncated"]], on=RESPONSE)
    return responses, tokens.merge(responses[[*RESPONSE, "correct", "tokens"]], on=RESPONSE)


def findings(responses: pd.DataFrame, tokens: pd.DataFrame) -> Iterator[tuple[str, object]]:
    yield "Responses, tokens", (len(responses), len(tokens))
    yield "Median length", responses["tokens"].median()
    yield "Cut off", responses["truncated"].sum()
    yield f"Under {OPENING} tokens", (responses["tokens"] < OPENING).sum()
    yield "Accuracy", estimate(responses, ["correct"])
    yield "Accuracy above chance", estimate(responses, ["extracted", "answer"], above_chance)
    yield "Mean VS", estimate(tokens, ["similarity"])
    yield "Standard deviation of VS inside a response", tokens.groupby(RESPONSE)["similarity"].std().mean()

    controls = {by: centred(tokens, by) for by in ("position", "token_id")}
    for signal in ("similarity", "entropy"):
        yield f"Shift, top tenth over bottom tenth by {signal}", estimate(tokens, [signal, "shift"], top_over_bottom)
        yield f"Correlation of {signal} with the shift", correlation(tokens, signal)
    yield "Correlation of position with the shift", correlation(tokens, "position")
    for by, table in controls.items():
        yield f"Correlation of similarity with the shift, centred by {by}", correlation(table, "similarity")

    for column in ("vs_mean", "vs_top", "vs_bottom", "tokens"):
        yield f"Right minus wrong, {column}", right_minus_wrong(responses, column)
    for by, table in controls.items():
        yield f"Right minus wrong, vs_mean centred by {by}", right_minus_wrong(table, "similarity")
    opening = tokens[(tokens["tokens"] >= OPENING) & (tokens["position"] < OPENING)]
    yield f"Right minus wrong, vs_mean of the first {OPENING} tokens", right_minus_wrong(opening, "similarity")

    words = frequent(tokens)
    yield "Ranked tokens", words["text"].nunique()
    for signal in ("similarity", "entropy"):
        for text in words.groupby("text")[signal].mean().nlargest(WORDS).index:
            yield f"Highest {signal}, {text!r}", estimate(words[words["text"] == text], [signal])


def spread(tokens: pd.DataFrame) -> Iterator[tuple[str, object]]:
    for percentile in (5, 95):
        yield f"Weights, percentile {percentile}", estimate(tokens, ["weight"], partial(np.percentile, q=percentile))
    yield "Weights within 0.1 of 1", estimate(tokens, ["weight"], lambda weights: (abs(weights - 1) <= 0.1).mean())
    yield "Weights, range", f"{tokens['weight'].min():.3f} to {tokens['weight'].max():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", type=Path, help="holds Inter-GPS's geometry3k/test/<id>/")
    parser.add_argument("--out", type=Path, default=Path("runs/evidence"))
    for task, parts in PARTS.items():
        parser.add_argument(f"--{task}", type=int, choices=range(1, 11), default=parts, help="its number of parts")
    arguments = parser.parse_args()
    run = partial(run_part, arguments.datasets / "geometry3k/test", arguments.out)
    for task in PARTS:
        responses, tokens = read([run(task, part, "default") for part in range(getattr(arguments, task))])
        for name, value in (*findings(responses, tokens), *spread(tokens)):
            print(f"{task}: {name}: {value}")
    for name, value in spread(read([run("describe", 0, "released")])[1]):
        print(f"describe, released preset: {name}: {value}")


if __name__ == "__main__":
    main()
