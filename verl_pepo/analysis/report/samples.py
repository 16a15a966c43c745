"""A page of a few shaded replies, which the trainer saves as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from verl_pepo.analysis.pieces import Speller
from verl_pepo.analysis.report.page import write_page
from verl_pepo.analysis.report.view import Entry, frame_entries, image_entry, question_entry, reply_entry, view_data


@dataclass
class ShadedReply:
    question: str
    pictures: list[Image.Image]
    token_ids: list[int]
    similarity: list[float]
    entropy: list[float]
    weights: list[float]
    reward: float
    correct: bool | None
    videos: Sequence[dict[str, Any]] = ()  # the prompt's, as parts of its messages
    written: list[bool] | None = None  # with tools: False for their tokens


def write_samples(path: Path, title: str, replies: Sequence[ShadedReply], tokenizer: Any) -> None:
    """Writes or replaces one self-contained page. Successive replies to one question are shown together."""
    speller = Speller(tokenizer)
    questions = [
        question_entry("", question, _visuals(pictures, videos), [_entry(reply, speller) for reply in group])
        for (question, pictures, videos), group in groupby(replies, attrgetter("question", "pictures", "videos"))
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_page(path, "samples", title=title, view=view_data(questions))


def _visuals(pictures: Sequence[Image.Image], videos: Sequence[dict[str, Any]]) -> list[Entry]:
    entries = [image_entry(f"Image {number}", picture) for number, picture in enumerate(pictures, 1)]
    total = sum(len(video["frames"]) for video in videos)
    for number, video in enumerate(videos, 1):
        spans = (range(at, at + 1) for at in range(len(video["frames"])))
        entries += frame_entries(f"Video {number}", video["frames"], video["fps"], spans, total)
    return entries


def _entry(reply: ShadedReply, speller: Speller) -> Entry:
    signals = {"similarity": reply.similarity, "entropy": reply.entropy, "weight": reply.weights}
    for name, values in signals.items():
        if len(values) != len(reply.token_ids):
            raise ValueError(f"a response of {len(reply.token_ids)} tokens has {len(values)} values of {name}")
    written = np.array(reply.written or [True] * len(reply.token_ids), bool)
    # Training gives a VS of exactly 0 to a token with no image before it.
    sighted = written & (bool(reply.pictures or reply.videos) | (np.cumsum(np.array(reply.similarity) != 0) > 0))
    pieces, note = speller.pieces(reply.token_ids, reply.written), f"reward {reply.reward:.3g}"
    return reply_entry(pieces, signals, reply.correct, note, written=written, sighted=sighted)
