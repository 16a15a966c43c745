"""A user's boxes in pixels, and ms-swift's `objects`, which fill the tags <ref-object> and <bbox>."""

import json
import re
from collections import deque
from dataclasses import dataclass
from typing import Any

from verl_pepo.data_preprocess.conversion import Unsettled
from verl_pepo.data_preprocess.converters._grounding import Box, box_answer, read_boxes
from verl_pepo.data_preprocess.converters.custom.flags import Flags
from verl_pepo.data_preprocess.images import Picture
from verl_pepo.data_preprocess.readers.record import as_list, as_text, unfold
from verl_pepo.errors import UserError

REFERENCE, BOX = "<ref-object>", "<bbox>"
_SWIFT_UNITS = {
    "real": "pixels",
    "norm1": "fractions",
    "norm_1": "fractions",
    "norm1000": "thousandths",
    "norm_1000": "thousandths",
}
_WHOLE_SIDE = {"fractions": 1, "thousandths": 1000}
_OVERHANG = 0.02  # of a side: boxes that were drawn by hand often cross the edge a little
_AS_PIXELS = "the box is read as pixels; if it is in thousandths (0 to 1000), add --box-units thousandths"


@dataclass(frozen=True)
class Region:
    boxes: list[Box]
    units: str | None = None  # where the row states them


class Objects:
    """From {"ref": [...], "bbox": [...]}, or a list of {"caption": ..., "bbox": ...}. Tags take them in turn."""

    def __init__(self, cell: Any) -> None:
        cell = unfold(cell)
        if isinstance(cell, dict) and "caption" not in cell:
            names, boxes = as_list(cell.get("ref")), as_list(cell.get("bbox"))
            regions = [Region([box], _units(cell)) for box in (read_boxes(boxes) if boxes else [])]
        elif all(isinstance(item, dict) for item in as_list(cell)):
            names = [item["caption"] for item in as_list(cell) if item.get("caption")]
            regions = [Region(read_boxes(item["bbox"]), _units(item)) for item in as_list(cell) if item.get("bbox")]
        else:
            raise UserError('objects is not in ms-swift\'s form. Write it as {"ref": [...], "bbox": [...]}.')
        self._names, self._regions = deque(names), deque(regions)

    def with_names(self, text: str) -> str:
        return re.sub(REFERENCE, lambda _: as_text(_next(self._names, REFERENCE), "ref"), text)

    def next_region(self) -> Region:
        return _next(self._regions, BOX)

    def answer(self, reply: str) -> list[Region]:
        """The boxes that the question has left over."""
        tags = reply.count(BOX)
        if tags > len(self._regions) or (tags < len(self._regions) and len(self._names) > reply.count(REFERENCE)):
            raise UserError(f"the answer has {tags} {BOX} tag(s) for {len(self._regions)} box(es). Give each box one.")
        return list(self._regions)


def in_pixels(regions: list[Region], picture: Picture, flags: Flags) -> tuple[str, list[str]]:
    """The boxes as a JSON list, and a note if their units were assumed."""
    boxes: list[Box] = []
    notes: list[str] = []
    for region in regions:
        units = region.units or flags.apply("box_units")
        for box in region.boxes:
            if not units:
                _check_pixels(box, picture)
                notes = [_AS_PIXELS] if max(box) <= 1000 else notes
            if whole := _WHOLE_SIDE.get(units):
                if max(box) > whole * (1 + _OVERHANG):
                    raise UserError(f"the box {_shown(box)} is not in {units}, which end at {whole}. Check its units.")
                sides = (picture.width, picture.height) * 2
                box = [round(value * side / whole, 4) for value, side in zip(box, sides, strict=True)]
            boxes.append(box)
    return box_answer(boxes, picture), notes


def _check_pixels(box: Box, picture: Picture) -> None:
    if not (box[0] < box[2] and box[1] < box[3]):
        return  # wrong in any units
    if max(box) <= 1 + _OVERHANG:
        raise Unsettled(
            f"the box {_shown(box)} lies between 0 and 1, so the boxes may be fractions of the image and not "
            "pixels. Add --box-units fractions, or --box-units pixels."
        )
    if any(end > side + max(1, side * _OVERHANG) for end, side in ((box[2], picture.width), (box[3], picture.height))):
        cause = f"the box {_shown(box)} reaches outside the {picture.width}x{picture.height} image"
        if max(box) > 1000:
            raise UserError(f"{cause}. Correct it, or keep it as it is with --box-units pixels.")
        raise Unsettled(
            f"{cause}, so the boxes may be in thousandths (0 to 1000) and not pixels. Add --box-units thousandths, "
            "or --box-units pixels."
        )


def _shown(box: Box) -> str:
    return json.dumps([int(value) if value.is_integer() else value for value in box])


def _units(item: dict[str, Any]) -> str | None:
    if (kind := item.get("bbox_type")) and str(kind) not in _SWIFT_UNITS:
        raise UserError(f"the bbox_type is {kind!r}. Write one of {', '.join(_SWIFT_UNITS)}.")
    return _SWIFT_UNITS.get(str(kind))


def _next(items: deque[Any], tag: str) -> Any:
    if not items:
        raise UserError(f"the row has more {tag} tags than its objects can fill. Give each tag an entry in objects.")
    return items.popleft()
