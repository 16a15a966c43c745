"""The flags that say how to read a row. One that no row needed is an error."""

from dataclasses import dataclass, field
from typing import Any

from verl_pepo.data_preprocess.videos import MAX_FRAMES
from verl_pepo.errors import UserError

VIDEO_RANGES: dict[str, tuple[float, float]] = {
    "fps": (0.001, 1000),
    "max_frames": (2, MAX_FRAMES),
    "max_pixels": (28 * 28, 3840 * 2160),
}
_NEEDLESS_WHEN = {
    "question": "every row has its own question",
    "first_option": "no row has options and a whole number as its answer",
    "answer_list": "no answer is a list of several items",
    "box_units": "no row has a box without units of its own. Boxes need --instruction grounding",
    "box_format": "no row has a box of four plain numbers. Boxes need --instruction grounding",
    "time_units": "no video has a start or an end without a unit of its own",
    "backslashes": "no text looks like LaTeX that has lost a backslash",
    "video_fps": "no row has a video file, or a list of frames without a rate of its own",
    "video_max_frames": "no row has a video",
    "video_max_pixels": "no row has a video",
}


@dataclass
class Flags:
    instruction: str | None = None
    question: str | None = None
    first_option: int | None = None
    answer_list: str | None = None
    box_units: str | None = None
    box_format: str | None = None
    time_units: str | None = None
    backslashes: str | None = None
    video_fps: float | None = None
    video_max_frames: int | None = None
    video_max_pixels: int | None = None
    _applied: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        for name, (low, high) in VIDEO_RANGES.items():
            if (value := getattr(self, f"video_{name}")) is not None and not low <= value <= high:
                raise UserError(f"--video-{name.replace('_', '-')} is {value}. Give a number from {low:,} to {high:,}.")

    def apply(self, name: str) -> Any:
        """The flag's value, for a row on which it has an effect."""
        self._applied.add(name)
        return getattr(self, name)

    def check_all_applied(self) -> None:
        for name, reason in _NEEDLESS_WHEN.items():
            if getattr(self, name) is not None and name not in self._applied:
                raise UserError(f"--{name.replace('_', '-')} has no effect, as {reason}. Leave it out.")
