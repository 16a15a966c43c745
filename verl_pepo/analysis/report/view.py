"""The data behind the view of shaded responses, as templates/responses.js reads it."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from io import BytesIO
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from verl_pepo.analysis.report.page import data_url
from verl_pepo.pieces import Piece

_IMAGE_SIDE, _RETURNED_SIDE, _FRAME_SIDE = 560, 280, 160
# A token keeps its VS against this many images and frames, the closest. More frames than this share its pixels.
MAX_VISUALS = 32
# Weights that differ from 1 by much less than this stay pale, as they change little in training.
_MIN_WEIGHT_REACH = 0.1
Entry = dict[str, Any]


class Returned(NamedTuple):
    """A tool's image, and the tokens of the response whose place it takes."""

    entry: Entry
    start: int
    stop: int


def image_entry(label: str, image: Image.Image, *, returned: bool = False) -> Entry:
    return {"label": label, "urls": [_thumbnail(image, _RETURNED_SIDE if returned else _IMAGE_SIDE)]}


def frame_entries(name: str, frames: Sequence[bytes], fps: float, spans: Iterable[range], total: int) -> list[Entry]:
    """Returns an entry for each span of a video's frames. `total` counts the frames of all the question's videos."""
    side = max(round(_FRAME_SIDE * min(MAX_VISUALS / total, 1) ** 0.5), 1)
    entries = []
    for span in spans:
        numbers = f"Frames {span.start + 1}\N{EN DASH}{span.stop}" if len(span) > 1 else f"Frame {span.stop}"
        urls = [_thumbnail(Image.open(BytesIO(frames[index])), side) for index in span]
        entries.append({"label": numbers, "urls": urls, "video": name, "seconds": round(span.start / fps, 2)})
    return entries


def response_entry(
    pieces: Sequence[Piece],
    signals: Mapping[str, Any],
    correct: bool | None,
    note: str,
    *,
    written: np.ndarray,
    sighted: np.ndarray,
    returned: Sequence[Returned] = (),
    by_visual: np.ndarray | None = None,
) -> Entry:
    """`signals` has similarity, entropy and weight, each with a value for every token.

    The entry's arrays leave out the tools' tokens. `by_visual` has a column for each of the question's visuals, and
    then for each of `returned`.
    """
    model_pieces: list[Piece] = []
    tools = {}
    for is_written, run in groupby(pieces, lambda piece: written[piece.start]):
        if is_written:
            model_pieces += run
        else:
            turn = list(run)
            tools[len(model_pieces)] = {
                "size": turn[-1].stop - turn[0].start,
                "parts": list(_tool_parts(turn, returned)),
            }
    entry: Entry = {
        "correct": None if correct is None else bool(correct),
        "note": note,
        "texts": [piece.text for piece in model_pieces],
        "sizes": {index: size for index, piece in enumerate(model_pieces) if (size := piece.stop - piece.start) > 1},
        "special": [index for index, piece in enumerate(model_pieces) if piece.special],
        "tools": tools,  # by the text that follows
        "blind": int((written & ~sighted).sum()),
        **{name: list(map(_short, np.asarray(values)[written].tolist())) for name, values in signals.items()},
    }
    if by_visual is not None and by_visual.shape[1] > 1:
        entry["closest"] = list(map(_closest, by_visual[written]))
    return entry


def question_entry(label: str, text: str, visuals: list[Entry], responses: list[Entry]) -> Entry:
    return {"label": label, "text": text, "images": visuals, "responses": responses}


def view_data(questions: list[Entry]) -> Entry:
    responses = [response for question in questions for response in question["responses"]]
    low, high = _bulk((response["weight"] for response in responses if response["blind"] < len(response["weight"])), 1)
    reach = max(1 - low, high - 1, _MIN_WEIGHT_REACH)
    scales = {
        "similarity": _bulk((response["similarity"][response["blind"] :] for response in responses), 0),
        "entropy": (0, _bulk((response["entropy"] for response in responses), 0)[1]),
        "weight": (max(1 - reach, 0), 1 + reach),
    }
    return {"questions": questions, "scales": scales, "max_visuals": MAX_VISUALS}


def _tool_parts(turn: Sequence[Piece], returned: Sequence[Returned]) -> Iterator[str | Entry]:
    """Yields texts and images. A run of one special token, such as an unknown image's placeholder, is counted."""

    def image_at(piece: Piece) -> Entry | None:
        return next((image.entry for image in returned if image.start <= piece.start < image.stop), None)

    for image, pieces in groupby(turn, image_at):
        if image:
            yield image
            continue
        texts = []
        for (text, special), run in groupby(pieces, lambda piece: (piece.text, piece.special)):
            count = len(list(run))
            texts.append(f"{text} ({count} times)" if special and count > 2 else text * count)
        yield "".join(texts)


def _closest(values: np.ndarray) -> tuple[list[int], list[float | None]]:
    """Returns the indices of the visuals before a token, the closest first, and its VS against each."""
    order = np.argsort(-values, kind="stable")[: min((~np.isnan(values)).sum(), MAX_VISUALS)]
    return order.tolist(), list(map(_short, values[order].tolist()))


def _bulk(rows: Iterable[list[float | None]], default: float) -> tuple[float, float]:
    """Returns the 1st and 99th percentile, so that a few outliers do not take the whole range of colours."""
    values = [value for row in rows for value in row if value is not None]
    low, high = np.percentile(values or [default], [1, 99])
    return float(low), float(high)


def _short(value: float) -> float | None:
    return float(f"{value:.4g}") if math.isfinite(value) else None


def _thumbnail(image: Image.Image, side: int) -> str:
    small = image.convert("RGBA")
    small.thumbnail((side, side))
    file = BytesIO()
    small.save(file, "WEBP", quality=80, method=2)
    return data_url("image/webp", file.getvalue())
