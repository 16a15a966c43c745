"""Geometry3K, asked open-ended as in the paper: the choices are hidden, and the target is the right one's value."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from verl_pepo.data_preprocess.hub import load_splits
from verl_pepo.data_preprocess.prompts import THINK_THEN_ANSWER
from verl_pepo.data_preprocess.rows import IMAGE_MARKER, Row
from verl_pepo.errors import UserError

HUB_ID = "hiyouga/geometry3k"


def read(source: str) -> dict[str, Iterable[Row]]:
    """From Inter-GPS's unpacked <split>/<id>/ folders, or from the hub's layout."""
    folder = Path(source)
    raw = [split for split in ("train", "val", "test") if any((folder / split).glob("*/data.json"))]
    if raw:
        return {split: _raw_rows(folder / split) for split in raw}
    if folder.exists() and not any(folder.rglob("*.parquet")):
        raise UserError(
            f"{folder} has neither <split>/<id>/data.json nor Parquet files. Point --source at the folder that "
            "holds the unpacked train/, val/ and test/."
        )
    splits = load_splits(source, ("images", "problem", "answer"))
    return {"val" if name == "validation" else name: _hub_rows(name, split) for name, split in splits.items()}


def _raw_rows(split: Path) -> Iterator[Row]:
    problems = (path for path in split.iterdir() if path.is_dir() and not path.name.startswith((".", "__")))
    for problem in sorted(problems, key=lambda path: (len(path.name), path.name)):
        file = problem / "data.json"
        try:
            data = json.loads(file.read_bytes())
            question = data["problem_text"].strip()
            answer = dict(zip("ABCD", data["choices"], strict=False))[data["answer"]]
        except FileNotFoundError:
            raise UserError(f"{file} does not exist. Unpack the download again.") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise UserError(
                f"{file} must be JSON with problem_text, choices and an answer letter that names one of them "
                f"({type(error).__name__}: {error})."
            ) from None
        yield _row(problem.name, question, [problem / "img_diagram.png"], answer)


def _hub_rows(name: str, split: Any) -> Iterator[Row]:
    for index, record in enumerate(split):
        yield _row(f"{name}-{index}", record["problem"].strip(), record["images"], record["answer"])


def _row(row_id: str, question: str, images: list[Any], answer: Any) -> Row:
    if IMAGE_MARKER not in question:
        question = IMAGE_MARKER * len(images) + question
    return Row(row_id, f"{question} {THINK_THEN_ANSWER}", images, str(answer))
