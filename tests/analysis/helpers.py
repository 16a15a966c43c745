"""Responses whose signals are given, and the report as a function."""

import json
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from itertools import count

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

from tests import videos
from tests.tools.scripted import Script
from verl_pepo.analysis.measured import Measured, TokenValues, Visual
from verl_pepo.cli import main
from verl_pepo.data_preprocess.videos import Clip
from verl_pepo.models import load_processor
from verl_pepo.pieces import Piece
from verl_pepo.sampling.transformers import Backend


def measured(similarity, name="q", correct=True, *, entropy=None, shift=None, weight=None, texts=None):
    ones = [1.0] * len(similarity)
    arrays = similarity, entropy or ones, weight or ones, shift or ones, [0.0, 0.5], [[value] for value in similarity]
    signals = TokenValues(*map(np.array, arrays), [Visual("image", 0, 0, 1, -2, -1)])
    pieces = [Piece(text, at, at + 1, text == "[end]") for at, text in enumerate(texts or "x" * len(similarity))]
    return Measured(name, 0, correct, [0] * len(similarity), np.array(ones, bool), pieces, signals)


def analyze(model, data, out, *arguments):
    """The command's arguments."""
    return "analyze", "--model", model, "--data", data, "--out", out, *arguments


def clip(count, fps=2.0, seed=0, width=84, height=56):
    return Clip(videos.video(count, fps, seed, width=width, height=height)["frames"], fps, width, height)


@contextmanager
def writing(model, *turns):
    """Within this block, every response of a batch has these turns."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Backend, "sample", Script(load_processor(str(model)), turns).sample)
        yield


def rows(out, name, **wanted):
    table = pq.read_table(out / f"{name}.parquet").to_pylist()
    return [row for row in table if all(row[column] == value for column, value in wanted.items())]


def columns(out, name, sample=0, **wanted):
    tokens = rows(out, "tokens", id=name, sample=sample, **wanted)
    return {column: [token[column] for token in tokens] for column in tokens[0]}


def near(values):
    return pytest.approx(torch.as_tensor(values).tolist(), rel=1e-4, abs=1e-5)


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
