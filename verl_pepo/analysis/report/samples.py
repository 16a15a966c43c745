"""A page of a few shaded responses, which the trainer saves as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from verl_pepo.analysis.report.page import write_page
from verl_pepo.analysis.report.view import Entry, frame_entries, image_entry, question_entry, response_entry, view_data
from verl_pepo.pieces import Speller


@dataclass
class ShadedResponse:
    question: str
    images: list[Image.Image]
    token_ids: list[int]
    similarity: list[float]
    entropy: list[float]
    weights: list[float]
    reward: float
    correct: bool | None
    videos: Sequence[dict[str, Any]] = ()  # the prompt's, as parts of its messages
    written: list[bool] | None = None  # with tools: False for their tokens


def write_samples(path: Path, title: str, responses: Sequence[ShadedResponse], tokenizer: Any) -> None:
    """Writes or replaces one self-contained page. Successive responses to one question are shown together."""
    speller = Speller(tokenizer)
    questions = [
        question_entry("", question, _visuals(images, videos), [_entry(response, speller) for response in group])
        for (question, images, videos), group in groupby(responses, attrgetter("question", "images", "videos"))
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_page(path, "samples", title=title, view=view_data(questions))


def _visuals(images: Sequence[Image.Image], videos: Sequence[dict[str, Any]]) -> list[Entry]:
    entries = [image_entry(f"Image {number}", image) for number, image in enumerate(images, 1)]
    total = sum(len(video["frames"]) for video in videos)
    for number, video in enumerate(videos, 1):
        spans = (range(frame, frame + 1) for frame in range(len(video["frames"])))
        entries += frame_entries(f"Video {number}", video["frames"], video["fps"], spans, total)
    return entries


def _entry(response: ShadedResponse, speller: Speller) -> Entry:
    signals = {"similarity": response.similarity, "entropy": response.entropy, "weight": response.weights}
    for name, values in signals.items():
        if len(values) != len(response.token_ids):
            raise ValueError(f"a response of {len(response.token_ids)} tokens has {len(values)} values of {name}")
    written = np.array(response.written or [True] * len(response.token_ids), bool)
    # Training gives a VS of exactly 0 to a token with no image before it.
    sighted = written & (bool(response.images or response.videos) | (np.cumsum(np.array(response.similarity) != 0) > 0))
    pieces = speller.pieces(response.token_ids, response.written)
    note = f"reward {response.reward:.3g}"
    return response_entry(pieces, signals, response.correct, note, written=written, sighted=sighted)
