"""Bounding boxes: finding one in an answer, and its overlap with another."""

import json
import re

Box = tuple[float, float, float, float]  # left, top, right, bottom

_NUMBER = r"(-?(?:[0-9]{1,9}(?:\.[0-9]{0,20})?|\.[0-9]{1,20}))"
_ITEM = rf"[\"']?{_NUMBER}[\"']?"
_COMMA = r"\s*+,\s*+"
_GAP = r"(?:\s*+,\s*+|\s++)"
_PAIR = rf"{_ITEM}{_COMMA}{_ITEM}"
_FOUR = _GAP.join([_ITEM] * 4)
_CORNERS = [rf"[\"']?{axis}_?(?:{end})[\"']?\s*+[:=]\s*+{_ITEM}" for end in ("1|min", "2|max") for axis in "xy"]
_SHAPES = re.compile(
    "|".join(
        [
            rf"[\[(]\s*+{_FOUR}\s*+,?\s*+[\])]",  # [x1, y1, x2, y2]
            rf"[\[(]\s*+{_PAIR}\s*+[\])]\s*+,?\s*+[\[(]\s*+{_PAIR}\s*+[\])]",  # (x1,y1),(x2,y2)
            _COMMA.join(_CORNERS),  # "x1": 1, "y1": 2, ...
        ]
    )
)
# A run of numbers, with no brackets needed.
_LOOSE = re.compile(rf"(?<![\w.])(?>{_ITEM})(?:{_GAP}(?>{_ITEM})(?![0-9]))++")
_KEY = re.compile(r"box(?:_2d)?[\"']?\s*+:", re.IGNORECASE)


def first_box(text: str) -> Box | None:
    """The first box, however it is wrapped. One under a key such as "bbox_2d" outranks numbers in a label."""
    key = _KEY.search(text)
    match = (key and _SHAPES.search(text, key.end())) or _SHAPES.search(text)
    if match:
        numbers = [number for number in match.groups() if number is not None]
    else:
        runs = (re.findall(_NUMBER, run[0]) for run in _LOOSE.finditer(text))
        numbers = next((run for run in runs if len(run) == 4), [])
    if not numbers:
        return None
    left, top, right, bottom = map(float, numbers)
    return left, top, right, bottom


def is_json_box(text: str) -> bool:
    """Whether the text is JSON with a box in it, bare or in a code fence."""
    if text.startswith("```") and text.endswith("```"):
        text = text[3:-3].removeprefix("json")
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return first_box(text) is not None


def iou(first: Box, second: Box) -> float:
    """Intersection over union. A box whose corners are the wrong way round is empty."""
    shared = _area(
        (max(first[0], second[0]), max(first[1], second[1]), min(first[2], second[2]), min(first[3], second[3]))
    )
    return shared / (_area(first) + _area(second) - shared) if shared else 0.0


def _area(box: Box) -> float:
    return max(0.0, box[2] - box[0]) * max(0.0, box[3] - box[1])
