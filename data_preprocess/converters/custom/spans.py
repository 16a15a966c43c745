"""The part of a video that a row's start and end select."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from verl_pepo.data_preprocess.conversion import Unsettled
from verl_pepo.data_preprocess.converters.custom.columns import NAMES
from verl_pepo.data_preprocess.flags import Flags
from verl_pepo.data_preprocess.videos import FrameSampling
from verl_pepo.errors import UserError

KEYS = (*NAMES["start"], *NAMES["end"])
WHOLE_VIDEO = "--column start= --column end="
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,3}):([0-5]?\d(?:[.,]\d+)?)")
_NUMBER = re.compile(r"(\d+(?:\.\d*|,\d{1,2})?|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
_DIGITS = re.compile(r"\d+(?:\.\d+)?")
_UNIT = re.compile(r"(?<![a-z])(?:(?P<milliseconds>ms)|(?P<frames>frame)|(?P<seconds>s|secs?|seconds?))$")


class Span:
    """A start and an end, of which either may be missing."""

    def __init__(self, cells: Mapping[str, tuple[str, Any]], flags: Flags) -> None:
        """`cells` has the name and the value of the start, of the end, or of both."""
        self._shown = " and ".join(f"{name} {str(value)[:40]}" for name, value in cells.values())
        self._is_assumed = False  # whether a number is taken for seconds, though nothing says so
        self._bounds: dict[str, Any] = {}
        units = set()
        for side, (name, value) in cells.items():
            number, unit = _read(name, str(value).strip().lower())
            if not unit and not (unit := flags.apply("time_units")):
                unit, self._is_assumed = "seconds", True
            self._bounds[side] = number / 1000 if unit == "milliseconds" else number
            units.add(unit == "frames")
        if len(units) > 1:
            raise UserError(f"the video has {self._shown}, a frame's number and a time. Give both in one unit.")
        self._in_frames = units.pop()
        if self._bounds.get("end", math.inf) <= self._bounds.get("start", 0):
            raise UserError(f"the video has {self._shown}, so its end is not after its start. Correct them.")

    def cut(self, sampling: FrameSampling) -> FrameSampling:
        return replace(sampling, **self._bounds, in_frames=self._in_frames)

    def check_units(self, seconds: float) -> None:
        """Stops where the times do not fit a video of this length. An annotated end often overshoots a little."""
        start, end = self._bounds.get("start", 0), self._bounds.get("end", 0)
        if self._is_assumed and (start >= seconds or end > 1.5 * seconds + 1):
            raise Unsettled(
                f"the video lasts {seconds:g} s and has {self._shown}, so the times may not be seconds. Add "
                f"--time-units seconds, milliseconds or frames. If the videos are cut already, add {WHOLE_VIDEO}."
            )


def is_the_answer(cells: Mapping[str, tuple[str, Any]], answer: str) -> bool:
    """Whether the answer consists of these times, as where the model is to find them in the whole video."""
    times = [float(number) for _, value in cells.values() for number in _DIGITS.findall(str(value))]
    return len(cells) == 2 and times == [float(number) for number in _DIGITS.findall(answer)]


def _read(name: str, text: str) -> tuple[float, str | None]:
    """The number, and the unit that its spelling or its name states."""
    if clock := _CLOCK.fullmatch(text):
        return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + float(clock[3].replace(",", ".")), "seconds"
    number = _UNIT.sub("", text).strip()
    if not _NUMBER.fullmatch(number):
        raise UserError(
            f"the video's {name} is {text[:40]!r}. Write seconds, as in 75.5, or a time, as in 1:15.5. If the column "
            f"holds something else, add {WHOLE_VIDEO}."
        )
    unit = _UNIT.search(text) or _UNIT.search(name)
    in_verls_unit = "seconds" if name in ("video_start", "video_end") else None
    return float(number.replace(",", ".")), unit.lastgroup if unit else in_verls_unit
