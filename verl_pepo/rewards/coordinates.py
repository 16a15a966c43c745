"""The units in which a model writes boxes, and the way from them to the original image's pixels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Any

from verl_pepo.errors import UserError

KINDS = ("pixels", "resized", "thousandths")
_IMPORTING = Lock()  # veRL calls rewards from several threads, and Transformers' lazy imports are not safe in them


@dataclass(frozen=True)
class Coordinates:
    kind: str = "pixels"
    model: str | None = None  # for "resized": the checkpoint whose image processor does the resizing
    processor_kwargs: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise UserError(f"Box coordinates must be one of {', '.join(KINDS)}, not {self.kind!r}.")
        if self.kind == "resized" and not self.model:
            raise UserError("Boxes in a resized image need the model, whose image processor gives the size. Name it.")

    def scale(self, details: Mapping[str, Any]) -> tuple[float, float]:
        """Original pixels per unit, across and down."""
        if self.kind == "pixels":
            return 1.0, 1.0
        try:
            width, height = int(details["width"]), int(details["height"])
        except (KeyError, TypeError, ValueError, OverflowError):
            width = height = 0
        if min(width, height) < 1:
            raise UserError(
                f"Boxes in {self.kind} coordinates need the image's size. Give each row a width and a height in "
                "pixels (in a Parquet row, under extra_info.details)."
            )
        across, down = (1000, 1000) if self.kind == "thousandths" else self._size_seen(width, height)
        return width / across, height / down

    def _size_seen(self, width: int, height: int) -> tuple[int, int]:
        """veRL resizes twice: with qwen_vl_utils under its default limits, then with the model's image processor."""
        with _IMPORTING:
            from qwen_vl_utils import smart_resize as load
            from transformers.models.qwen2_vl.image_processing_qwen2_vl import smart_resize as process

            processor = _image_processor(self.model)
        options = self.processor_kwargs or {}
        size = options.get("size") or processor.size
        limits = size["shortest_edge"], size["longest_edge"]
        if options.get("min_pixels") is not None and options.get("max_pixels") is not None:
            limits = options["min_pixels"], options["max_pixels"]  # the processor ignores one without the other
        try:
            height, width = load(height, width, factor=2 * processor.patch_size)
            if options.get("do_resize", processor.do_resize):
                height, width = process(height, width, processor.patch_size * processor.merge_size, *limits)
        except ValueError as error:
            raise UserError(f"The model cannot take an image of {width}x{height} ({error}). Pad or crop it.") from None
        return width, height


@cache
def _image_processor(model: str) -> Any:
    from transformers import AutoImageProcessor

    try:
        processor = AutoImageProcessor.from_pretrained(model)
    except (OSError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise UserError(f"Cannot load the image processor of {model}. Check the path or hub id. ({reason})") from None
    if not hasattr(processor, "merge_size"):
        raise UserError(f"{model} does not resize images as Qwen2.5-VL does. Use pixels or thousandths for it.")
    return processor
