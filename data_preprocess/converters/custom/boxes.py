"""A user's boxes in pixels, and ms-swift's `objects`, which fill the tags <ref-object> and <bbox>."""

import json
import re
from collections import deque
from dataclasses import dataclass
from typing import Any

from verl_pepo.data_preprocess.conversion import Unsettled
from verl_pepo.data_preprocess.converters._grounding import Box, box_answer, read_boxes
from verl_pepo.data_preprocess.flags import Flags
from verl_pepo.data_preprocess.images import EmbeddedImage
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
_AS_CORNERS = "the box is read as two corners; if it ends with its width and height, add --box-format xywh"
_UNITS_FLAG = "Add --box-units thousandths, or --box-units pixels."
_FORMAT_FLAG = (
    "Add --box-format xywh for left, top, width and height, --box-format cxcywh for the centre, width and height, or "
    "--box-format xyxy for corners."
)
_LIKELY = 1 / 3
_ANNOTATION_COLUMNS = ("bbox", "box", "bboxes", "boxes")  # COCO and its kin give a size in these
# A box by the names of its sides, or as two points.
_STATES_SIDES = re.compile(
    r"""\b(?:x_?(?:1|min)?|left)['"]?\s*[:=]|[\[(][^\[\](),]+,[^\[\](),]+[\])]\s*,?\s*[\[(]""", re.IGNORECASE
)


@dataclass(frozen=True)
class Region:
    boxes: list[Box]
    units: str | None = None  # where the row states them
    are_corners: bool = True  # False for four numbers that do not say what they are
    is_annotation: bool = False  # from a column of boxes, and not written as a response


class Objects:
    """The objects of {"ref": [...], "bbox": [...]}, or a list of {"caption": ..., "bbox": ...}.

    Tags take them in turn.
    """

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

    def answer(self, response: str) -> list[Region]:
        """The boxes that the question has left over."""
        tags = response.count(BOX)
        if tags > len(self._regions) or (tags < len(self._regions) and len(self._names) > response.count(REFERENCE)):
            raise UserError(f"the answer has {tags} {BOX} tag(s) for {len(self._regions)} box(es). Give each box one.")
        return list(self._regions)


class Boxes:
    """Converts the boxes of a source to corners in pixels, and stops where they could be read in another way."""

    def __init__(self, flags: Flags) -> None:
        self._flags = flags
        self._may_be_sizes: bool | None = None  # None until a box speaks for or against it
        self._chance_of_thousandths: float | None = None  # that thousandths would fit all images so far

    def in_pixels(self, regions: list[Region], image: EmbeddedImage) -> tuple[str, list[str]]:
        """The boxes as a JSON list, and notes on what was assumed."""
        boxes: list[Box] = []
        notes: list[str] = []
        for region in regions:
            units = region.units or self._flags.apply("box_units")
            form = "xyxy" if region.are_corners else self._flags.apply("box_format")
            whole = _WHOLE_SIDE.get(units)
            for given in region.boxes:
                if region.are_corners:
                    self._may_be_sizes = False
                elif not form:
                    notes += self._check_corners(
                        given, (whole, whole) if whole else (image.width, image.height), region
                    )
                box = _corners(given, form)
                if not units:
                    notes += self._check_pixels(box, given, image)
                if whole:
                    if max(box) > whole * (1 + _OVERHANG):
                        raise UserError(
                            f"the box {_shown(given)} is not in {units}, which end at {whole}. Check its units."
                        )
                    sides = (image.width, image.height) * 2
                    box = [round(value * side / whole, 4) for value, side in zip(box, sides, strict=True)]
                boxes.append(box)
        return box_answer(boxes, image), list(dict.fromkeys(notes))

    def check_settled(self, source: str) -> None:
        """After the last row, stops if no box has ruled out the other reading."""
        doubts = []
        if self._may_be_sizes:
            doubts.append(f"Every box of {source} fits its image both as two corners and with a size. {_FORMAT_FLAG}")
        if (self._chance_of_thousandths or 0) > _LIKELY:
            doubts.append(
                f"No box of {source} goes beyond 1000 though the images are large, so the boxes may be in thousandths "
                f"(0 to 1000) and not pixels. {_UNITS_FLAG}"
            )
        if doubts:
            raise UserError(" ".join(doubts))

    def _check_corners(self, box: Box, extent: tuple[int, int], region: Region) -> list[str]:
        if min(box[2:]) > 0 and not _has_area(box):
            raise Unsettled(f"the box {_shown(box)} is not a top left and a bottom right corner. {_FORMAT_FLAG}")
        if not _has_area(box) or not any(box[:2]):
            return []  # both readings are the same
        if _reaches_outside(_corners(box, "xywh"), extent):
            self._may_be_sizes = False
            return []
        if self._may_be_sizes is None and region.is_annotation:
            self._may_be_sizes = True
        return [_AS_CORNERS]

    def _check_pixels(self, box: Box, given: Box, image: EmbeddedImage) -> list[str]:
        if not _has_area(box):
            return []  # wrong in any units
        if max(box) <= 1 + _OVERHANG:
            raise Unsettled(
                f"the box {_shown(given)} lies between 0 and 1, so the boxes may be fractions of the image and not "
                "pixels. Add --box-units fractions, or --box-units pixels."
            )
        fits_thousandths = max(box) <= 1000 * (1 + _OVERHANG)
        if _reaches_outside(box, (image.width, image.height)):
            cause = f"the box {_shown(given)} reaches outside the {image.width}x{image.height} image"
            if not fits_thousandths:
                raise UserError(f"{cause}. Correct it, or keep it as it is with --box-units pixels.")
            raise Unsettled(f"{cause}, so the boxes may be in thousandths (0 to 1000) and not pixels. {_UNITS_FLAG}")
        if (image.width, image.height) == (1000, 1000):
            return []
        chance = min(1, image.width / 1000) * min(1, image.height / 1000) if fits_thousandths else 0
        earlier = self._chance_of_thousandths
        self._chance_of_thousandths = chance if earlier is None else chance * earlier
        return [_AS_PIXELS] if fits_thousandths else []


def read_region(answer: Any, column: str | None) -> Region:
    return Region(read_boxes(answer), None, bool(_STATES_SIDES.search(str(answer))), column in _ANNOTATION_COLUMNS)


def _corners(box: Box, form: str | None) -> Box:
    x, y, width, height = box
    if form == "xywh":
        return [x, y, x + width, y + height]
    if form == "cxcywh":
        return [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
    return box


def _has_area(box: Box) -> bool:
    return box[0] < box[2] and box[1] < box[3]


def _reaches_outside(box: Box, extent: tuple[int, int]) -> bool:
    """Allows one pixel or thousandth, where that is more than the overhang."""
    return any(end > side + max(side > 1, side * _OVERHANG) for end, side in zip(box[2:], extent, strict=True))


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
