"""The flags of `prepare custom`. The command line is built from them, so this file imports no heavy library."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from verl_pepo.data_preprocess.prompts import INSTRUCTIONS
from verl_pepo.errors import UserError

MAX_FRAMES = 768
VIDEO_RANGES: dict[str, tuple[float, float]] = {
    "fps": (0.001, 1000),
    "max_frames": (2, MAX_FRAMES),
    "max_pixels": (28 * 28, 3840 * 2160),
}
_VIDEO, _DOUBT = "custom, with videos", "custom, where the data can be read in two ways"


def _flag(help: str, group: str = "custom", needless_if: str = "", **argument: Any) -> Any:
    """Declares a flag. `needless_if` says why no row may have needed it, and `argument` goes to argparse."""
    metadata = {"group": group, "needless_if": needless_if, "argument": {"help": help, **argument}}
    return field(default=None, metadata=metadata)


def spelt(name: str) -> str:
    """Returns an option's name as the user types it."""
    return "--" + name.replace("_", "-")


@dataclass
class Flags:
    """How to read a user's rows. A flag that was not given is None, and one that no row needed is an error."""

    instruction: str | None = _flag(
        "the paper's instruction to append to each question (default: geometry)", choices=list(INSTRUCTIONS)
    )
    split: str | None = _flag("default: by the split column or the file's name, else train", metavar="NAME")
    encoding: str | None = _flag("for a text file that is not Unicode, such as cp1252", metavar="NAME")
    column: Sequence[str] | None = _flag(
        "the column of the question, answer, image, video, start, end, options, hint, system, id or split; "
        "without NAME, none",
        metavar="PURPOSE=NAME",
    )
    question: str | None = _flag(
        "the question for rows that have none", needless_if="every row has its own question", metavar="TEXT"
    )
    video_fps: float | None = _flag(
        "frames to take a second, or a frame list's rate (default: 2)",
        _VIDEO,
        needless_if="no row has a video file, or a list of frames without a rate of its own",
        metavar="RATE",
    )
    video_max_frames: int | None = _flag(
        "a longer video is sampled at a lower rate (default: 32)", _VIDEO, needless_if="no row has a video", metavar="N"
    )
    video_max_pixels: int | None = _flag(
        "larger frames are scaled down (default: 150528, or 448x336)",
        _VIDEO,
        needless_if="no row has a video",
        metavar="N",
    )
    first_option: Literal[0, 1] | None = _flag(
        "answers are positions that count from this",
        _DOUBT,
        needless_if="no row has options and a whole number as its answer",
    )
    answer_list: Literal["any", "all"] | None = _flag(
        "a response needs any item of a list, or all", _DOUBT, needless_if="no answer is a list of several items"
    )
    box_units: Literal["pixels", "fractions", "thousandths"] | None = _flag(
        "those of the true boxes",
        _DOUBT,
        needless_if="no row has a box without units of its own. Boxes need --instruction grounding",
    )
    box_format: Literal["xyxy", "xywh", "cxcywh"] | None = _flag(
        "two corners; left, top, width and height; or the centre, width and height",
        _DOUBT,
        needless_if="no row has a box of four plain numbers. Boxes need --instruction grounding",
    )
    time_units: Literal["seconds", "milliseconds", "frames"] | None = _flag(
        "of a clip's start and end", _DOUBT, needless_if="no video has a start or an end without a unit of its own"
    )
    backslashes: Literal["restore", "keep"] | None = _flag(
        "for LaTeX that JSON has read as tabs and line breaks",
        _DOUBT,
        needless_if="no text looks like LaTeX that has lost a backslash",
    )

    def __post_init__(self) -> None:
        self._applied: set[str] = set()
        for setting, (low, high) in VIDEO_RANGES.items():
            name = f"video_{setting}"
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise UserError(f"{spelt(name)} is {value}. Give a number from {low:,} to {high:,}.")

    def apply(self, name: str) -> Any:
        """Returns the flag's value, and notes that a row needed it."""
        self._applied.add(name)
        return getattr(self, name)

    def check_all_applied(self) -> None:
        for flag in fields(self):
            reason = flag.metadata["needless_if"]
            if reason and getattr(self, flag.name) is not None and flag.name not in self._applied:
                raise UserError(f"{spelt(flag.name)} has no effect, as {reason}. Leave it out.")
