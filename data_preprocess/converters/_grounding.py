"""What the grounding datasets share: the request, and boxes as xyxy in the pixels of the stored picture."""

import json
import math
import re
from typing import Any

from verl_pepo.data_preprocess.conversion import question_row
from verl_pepo.data_preprocess.images import Picture
from verl_pepo.data_preprocess.prompts import ANSWER_IN_JSON, LOCATE
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.errors import UserError

Box = list[float]


def request(phrase: str) -> str:
    return LOCATE.format(phrase=phrase) if phrase[-1:] not in (".", "?", "!") else LOCATE[:-1].format(phrase=phrase)


def file_name(cell: Any) -> Any:
    """The annotation files prefix a picture's name with folders of their authors' own."""
    return re.split(r"[/\\]", cell)[-1] if isinstance(cell, str) else cell


def read_boxes(value: Any) -> list[Box]:
    """From four numbers, {"bbox_2d": four numbers}, a list of either, or any of these as JSON text."""
    try:
        parsed = json.loads(value.strip("` \n").removeprefix("json")) if isinstance(value, str) else value
        items = parsed if isinstance(parsed, list) and isinstance(parsed[0], list | dict) else [parsed]
        corners = [item["bbox_2d"] if isinstance(item, dict) else item for item in items]
        boxes = [[float(number) for number in box] if isinstance(box, list) else [] for box in corners]
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        boxes = []
    if not boxes or not all(len(box) == 4 and all(map(math.isfinite, box)) for box in boxes):
        raise UserError(f"{str(value)[:80]!r} is not a box. Write it as [x1, y1, x2, y2].")
    return boxes


def box_answer(boxes: list[Box], picture: Picture) -> str:
    for left, top, right, bottom in boxes:
        if not (max(left, 0) < min(right, picture.width) and max(top, 0) < min(bottom, picture.height)):
            raise UserError(
                f"the box {[left, top, right, bottom]} covers nothing of the {picture.width}x{picture.height} "
                "picture. Give it as [x1, y1, x2, y2] in pixels."
            )
    return json.dumps([[int(side) if side.is_integer() else round(side, 4) for side in box] for box in boxes])


def grounding_rows(row_id: str, requests: list[str], picture: Picture, boxes: list[Box]) -> list[Row]:
    """One row for each way of asking for the same region."""
    if not requests:
        raise UserError("the row has no phrase to locate.")
    answer, size = box_answer(boxes, picture), {"width": picture.width, "height": picture.height}
    return [
        question_row(f"{row_id}-{number}", text, [picture], answer, ANSWER_IN_JSON, **size)
        for number, text in enumerate(requests)
    ]
