"""Replies whose signals are given, and the report as a function."""

import json
from contextlib import redirect_stderr
from io import StringIO
from itertools import count

import numpy as np
import pyarrow.parquet as pq
import pytest

from verl_pepo.analysis.measured import Measured, Signals
from verl_pepo.analysis.pieces import Piece
from verl_pepo.cli import main


def measured(similarity, name="q", correct=True, *, entropy=None, shift=None, weight=None, texts=None):
    ones = [1.0] * len(similarity)
    signals = Signals(*map(np.array, (similarity, entropy or ones, weight or ones, shift or ones, [0.0, 0.5])))
    pieces = [Piece(text, at, at + 1, text == "[end]") for at, text in enumerate(texts or "x" * len(similarity))]
    return Measured(name, 0, correct, True, [0] * len(similarity), pieces, signals)


def analyze(model, data, out, *arguments):
    """The command's arguments."""
    return "analyze", "--model", model, "--data", data, "--out", out, *arguments


def rows(out, name, **wanted):
    table = pq.read_table(out / f"{name}.parquet").to_pylist()
    return [row for row in table if all(row[column] == value for column, value in wanted.items())]


def settings(out):
    return json.loads(pq.read_schema(out / "tokens.parquet").metadata[b"verl_pepo_analysis_settings"])


def figure(out, name):
    return (out / "figures" / f"{name}.svg").read_text()


def contents(out):
    return {file.relative_to(out): file.read_bytes() for file in out.rglob("*") if file.is_file()}


def interrupted(command, owner, name, *, after):
    """Ctrl-C comes in the call of `owner.name` that follows the first `after`. Returns what was printed."""
    real, calls = getattr(owner, name), count()

    def stopping(*arguments):
        if next(calls) == after:
            raise KeyboardInterrupt
        return real(*arguments)

    with pytest.MonkeyPatch.context() as patch, redirect_stderr(StringIO()) as printed:
        patch.setattr(owner, name, stopping)
        assert main([str(argument) for argument in command]) == 130
    return printed.getvalue()
