"""What the grounding datasets share: the request, and boxes as xyxy in the pixels of the stored image."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from verl_pepo.data_preprocess.conversion import question_row
from verl_pepo.data_preprocess.images import EmbeddedImage
from verl_pepo.data_preprocess.prompts import ANSWER_IN_JSON, LOCATE
from verl_pepo.data_preprocess.readers.record import unfold
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.errors import UserError
from verl_pepo.rewards.boxes import all_boxes

Box = list[float]
_CORNER_KEYS = (("x1", "y1", "x2", "y2"), ("xmin", "ymin", "xmax", "ymax"), ("left", "top", "right", "bottom"))
_SIZE_KEYS = tuple(
    (*corner, *size)
    for corner in (("left", "top"), ("x", "y"), ("x1", "y1"), ("xmin", "ymin"))
    for size in (("width", "height"), ("w", "h"))
)


def request(phrase: str) -> str:
    return LOCATE.format(phrase=phrase) if phrase[-1:] not in (".", "?", "!") else LOCATE[:-1].format(phrase=phrase)


def file_name(cell: Any) -> Any:
    """The annotation files prefix an image's name with folders of their authors' own."""
    return re.split(r"[/\\]", cell)[-1] if isinstance(cell, str) else cell


def read_boxes(value: Any) -> list[Box]:
    """Reads one box or several, as data or in any spelling that a response may have."""
    try:
        boxes = _boxes(value)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        boxes = []
    if not boxes or not all(len(box) == 4 and all(map(math.isfinite, box)) for box in boxes):
        raise UserError(f"{str(value)[:80]!r} is not a box. Write it as [x1, y1, x2, y2].")
    return boxes


def side_keys(keys: Iterable[str]) -> list[str]:
    """The four of these keys that name a box's corners, or else its corner and its size."""
    given = {_plain(key): key for key in keys}
    names = next((names for names in (*_CORNER_KEYS, *_SIZE_KEYS) if given.keys() >= set(names)), ())
    return [given[name] for name in names]


def _plain(key: str) -> str:
    return str(key).lower().replace("_", "")


def _boxes(value: Any) -> list[Box]:
    """What is no box is among them with fewer or more than four numbers."""
    if isinstance(value, str):
        with suppress(ValueError):
            text = value.strip("` \n").removeprefix("json")
            if isinstance(parsed := unfold(text) if "{" in text else json.loads(text), list | dict):
                return _boxes(parsed)
        return [list(box) for box in all_boxes(value)] or [[]]
    if isinstance(value, dict):
        named = {_plain(key): item for key, item in value.items() if item is not None}
        inner = [item for key, item in named.items() if "box" in key and key != "bboxtype"]
        if (keys := tuple(side_keys(named))) in _CORNER_KEYS:
            return [[float(named[key]) for key in keys]]
        if keys and not inner:
            left, top, width, height = (float(named[key]) for key in keys)
            return [[left, top, left + width, top + height]]
        return _boxes(inner[0] if inner else json.dumps(value)[1:])
    if len(value) == 2 and all(isinstance(corner, list | tuple) and len(corner) == 2 for corner in value):
        value = [*value[0], *value[1]]
    with suppress(ValueError, TypeError):
        return [[float(number) for number in value]]
    return [box for item in value for box in _boxes(item)]


def box_answer(boxes: list[Box], image: EmbeddedImage) -> str:
    for left, top, right, bottom in boxes:
        if not (max(left, 0) < min(right, image.width) and max(top, 0) < min(bottom, image.height)):
            raise UserError(
                f"the box {[left, top, right, bottom]} covers nothing of the {image.width}x{image.height} "
                "image. Give it as [x1, y1, x2, y2] in pixels."
            )
    return json.dumps([[int(side) if side.is_integer() else round(side, 4) for side in box] for box in boxes])


def grounding_rows(row_id: str, requests: list[str], image: EmbeddedImage, boxes: list[Box]) -> list[Row]:
    """One row for each way of asking for the same region."""
    if not requests:
        raise UserError("the row has no phrase to locate.")
    answer, size = box_answer(boxes, image), {"width": image.width, "height": image.height}
    return [
        question_row(f"{row_id}-{number}", text, [image], answer, ANSWER_IN_JSON, **size)
        for number, text in enumerate(requests)
    ]
