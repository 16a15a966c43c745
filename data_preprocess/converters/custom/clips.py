"""A video as a user's file gives it: a path, bytes, Base64, a list or a folder of frames, or an object around one."""

import hashlib
import math
import os
import pickle
import re
import weakref
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from verl_pepo.data_preprocess import decoding
from verl_pepo.data_preprocess.conversion import Unsettled
from verl_pepo.data_preprocess.converters.custom import spans
from verl_pepo.data_preprocess.converters.custom.columns import NAMES, Cells
from verl_pepo.data_preprocess.converters.custom.images import Images, decoded, image_cells
from verl_pepo.data_preprocess.converters.custom.layouts import IMAGE_SUFFIXES
from verl_pepo.data_preprocess.converters.custom.survey import Survey
from verl_pepo.data_preprocess.flags import MAX_FRAMES, VIDEO_RANGES, Flags
from verl_pepo.data_preprocess.folder import Folder
from verl_pepo.data_preprocess.images import starts_like_image
from verl_pepo.data_preprocess.prompts import VIDEO_MARKER
from verl_pepo.data_preprocess.readers.record import File, is_blank, unfold
from verl_pepo.data_preprocess.videos import Clip, FrameSampling, clip_of
from verl_pepo.errors import UserError

_CONTENT_KEYS = ("bytes", "frames", "video", "video_url", "path", "url", "base64")
# An entry's own settings, as veRL and qwen-vl-utils name them. Of two for one field, the later counts.
_SETTINGS = {
    "fps": "fps",
    "sample_fps": "fps",
    "max_frames": "max_frames",
    "nframes": "max_frames",
    "max_pixels": "max_pixels",
}
_LEADING_MARKER = re.compile(rf"""(?:\A|['"]){VIDEO_MARKER}""")


class Decoded:
    """Decodes each file once. The frames of one that several rows name wait in a temporary file."""

    def __init__(self, surveys: Iterable[Survey]) -> None:
        self._mentions = sum((survey.video_names for survey in surveys), Counter[int]())
        self._kept: dict[tuple[str, FrameSampling], int | UserError] = {}  # a place in the store, or the file's fault

    def clip(self, file: decoding.VideoFile, sampling: FrameSampling) -> Clip:
        if self._mentions[hash(file if isinstance(file, bytes) else file.stem)] < 2:
            return decoding.sample(file, sampling)
        key = hashlib.sha256(file).hexdigest() if isinstance(file, bytes) else os.path.abspath(str(file)), sampling
        try:
            if key not in self._kept:
                self._kept[key] = self._keep(file, sampling)
            if isinstance(kept := self._kept[key], UserError):
                raise kept.with_traceback(None)
            self._store.seek(kept)
            return pickle.load(self._store)
        except OSError as error:
            raise Unsettled(f"the shared videos cannot be kept ({error}). Point TMPDIR at a disk with room.") from None

    def _keep(self, file: decoding.VideoFile, sampling: FrameSampling) -> int | UserError:
        try:
            clip = decoding.sample(file, sampling)
        except UserError as error:
            return error
        place = self._store.seek(0, os.SEEK_END)
        pickle.dump(clip, self._store)
        return place

    @cached_property
    def _store(self) -> IO[bytes]:
        store = TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, store.close)
        return store


class Clips:
    """Those of one table. Their paths start where those of its images do."""

    def __init__(self, survey: Survey, images: Images, decoded: Decoded, flags: Flags) -> None:
        self._survey, self._images, self._decoded, self._flags = survey, images, decoded, flags

    @cached_property
    def text_columns(self) -> set[str]:
        """Those that have a video column's name and hold something else, such as a title or a frame's origin."""
        doubtful = set() if "video" in self._survey.named else self._survey.video_columns - {"videos"}
        for record in self._survey.table.records() if doubtful else ():
            cells = self._survey.cells(record)
            is_marked = any(_LEADING_MARKER.search(str(value)) for value in cells.values("question"))
            needs_one = is_blank(cells.values("image")) and self._survey.named.get("image") != []
            for name in [name for name in doubtful if not is_blank(record.fields.get(name))]:
                with suppress(UserError):
                    if is_marked or self._holds_video(record.fields[name], needs_one):
                        doubtful.remove(name)
            if not doubtful:
                break
        return doubtful

    @cached_property
    def has_column(self) -> bool:
        return bool(self._survey.named.get("video", self._survey.video_columns - self.text_columns))

    def exists(self, name: str) -> bool:
        return self._file(name) is not None

    def of_row(self, entries: list[Any], cells: Cells, answer: str) -> list[Clip]:
        """The row's videos, cut to its start and end."""
        names = {side: name for side in ("start", "end") for name in cells.names(side)} if entries else {}
        bounds = {side: (name, cells.take(name)) for side, name in names.items()}
        bounds = {side: bound for side, bound in bounds.items() if not is_blank(bound[1])}
        note = f"the video is cut to the row's {' and '.join(names.values())}; {spans.WHOLE_VIDEO} keeps it whole"
        if not cells.named.keys() & bounds and spans.is_the_answer(bounds, answer):
            bounds, note = {}, "the row's start and end are its answer, so the video is kept whole"
        elif not bounds:
            note = ""
        elif len(entries) > 1:
            raise UserError(
                f"the row has one start or end for {len(entries)} videos. Give each its own, as in "
                f'{{"video": "a.mp4", "start": 1, "end": 3}}, or keep them whole with {spans.WHOLE_VIDEO}.'
            )
        clips = [self._find(self._images.in_own_folder(entry, cells), bounds) for entry in entries]
        return [replace(clip, notes=[*clip.notes, note]) for clip in clips] if note else clips

    def _find(self, entry: Any, row_bounds: dict[str, tuple[str, Any]]) -> Clip:
        content, settings = _unwrapped(entry)
        given = {
            side: (key, settings[key]) for side in ("start", "end") for key in NAMES[side][::-1] if key in settings
        }
        if given and row_bounds:
            raise UserError(f"the row and its video both have a start or an end. Add {spans.WHOLE_VIDEO}.")
        file = content if isinstance(content, list) else self._located(content)
        if isinstance(file, list) or (isinstance(file, Path) and file.is_dir()):
            if given or row_bounds:
                remedy = f", and add {spans.WHOLE_VIDEO}" if row_bounds else ""
                raise UserError(f"a start and an end cannot cut a list of frames. List only the wanted frames{remedy}.")
            frames = list(map(self._frame, file)) if isinstance(file, list) else self._frames_in(file)
            return self._of_frames(frames, settings)
        sampling = self._sampling(settings, FrameSampling(fps=math.inf) if "nframes" in settings else FrameSampling())
        if given or row_bounds:
            return _with_unused(self._part(file, sampling, spans.Span(given or row_bounds, self._flags)), settings)
        return _with_unused(self._decoded.clip(file, sampling), settings)

    def _part(self, file: decoding.VideoFile, sampling: FrameSampling, span: spans.Span) -> Clip:
        try:
            clip = self._decoded.clip(file, span.cut(sampling))
        except decoding.StartsTooLate as error:
            span.check_units(error.seconds)
            raise
        span.check_units(clip.file_seconds)
        return clip

    def _of_frames(self, frames: list[Any], settings: dict[str, Any]) -> Clip:
        default = FrameSampling()
        if settings.keys() == {"fps"} and all(isinstance(frame, bytes) for frame in frames):  # as `prepare` stores it
            default = FrameSampling(max_frames=MAX_FRAMES, max_pixels=decoding.MAX_PIXELS)
        is_rate_known = bool(settings.keys() & {"fps", "sample_fps"})
        clip = clip_of(frames, self._sampling(settings, default, is_rate_known))
        if not is_rate_known and self._flags.video_fps is None:
            note = f"a list of frames is taken to have {default.fps:g} frames a second; --video-fps changes that"
            clip = replace(clip, notes=[*clip.notes, note])
        return _with_unused(clip, settings)

    def _sampling(self, settings: dict[str, Any], default: FrameSampling, is_rate_known: bool = False) -> FrameSampling:
        """A flag outranks an entry's own setting, but cannot change the rate at which listed frames were taken."""
        values: dict[str, Any] = {
            field: _number(settings[key], key, field) for key, field in _SETTINGS.items() if key in settings
        }
        for field in VIDEO_RANGES:
            if not (field == "fps" and is_rate_known) and (value := self._flags.apply(f"video_{field}")) is not None:
                values[field] = value
        return replace(default, **values)

    def _holds_video(self, value: Any, needs_one: bool) -> bool:
        """Beside an image, a missing file or a folder of frames may only say where that image came from."""
        for entry in video_entries([value]):
            content, _ = _unwrapped(entry)
            if not isinstance(content, str) or decoded(content, _starts_like_video, "video"):
                return True
            if needs_one and content.lower().partition("?")[0].endswith((*decoding.SUFFIXES, ".gif")):
                return True
            file = self._file(content)
            if file and (file.is_file() or (needs_one and any(map(_is_frame, file.iterdir())))):
                return True
        return False

    def _located(self, content: bytes | str) -> File | bytes:
        if isinstance(content, bytes):
            is_file = decoding.demuxer_of(content[:16])
            return content if is_file else decoded(content.decode("latin-1"), _starts_like_video, "video") or content
        if re.match(r"(?!file)[a-z][a-z\d+]+://", content, re.IGNORECASE):
            raise UserError(f"{content[:200]} is a web address. Download the video, and give its path.")
        if found := self._file(content) or decoded(content, _starts_like_video, "video"):
            self._images.use(found, content)
            return found
        raise UserError(
            f"{self._images.folders[0] / content[:200]} does not exist. Correct the path, or give the folder where "
            "it starts as --image-dir. If the column holds no videos, add --column video= without a name."
        )

    def _file(self, name: str) -> File | None:
        """Many datasets give a video's id, and name its file <id>.mp4."""
        stems = dict.fromkeys([name, name.removesuffix(".0")])  # pandas saves a column with gaps as floats
        names = [name, *(stem + suffix for stem in stems for suffix in decoding.SUFFIXES)]
        if found := next(filter(None, map(self._images.path, names)), None):
            return found
        for name in names:
            ending = name.replace(".zip/", "/")
            members = [member for archive in self._archives for member in archive.matches(ending)]
            if len(members) > 1:
                raise UserError(f"{name} could be {members[0]} or {members[1]}. Give a longer path.")
            if members:
                return members[0]
        return None

    @cached_property
    def _archives(self) -> list[Folder]:
        files = {file.resolve(): file for folder in self._images.folders for file in sorted(folder.glob("*.zip"))}
        return [Folder(file) for file in files.values() if zipfile.is_zipfile(file)]

    def _frame(self, item: Any) -> Any:
        try:
            return self._images.image(item)
        except UserError:
            if not isinstance(item, str) or not (member := self._file(item)):
                raise
        self._images.use(member, item)
        return member

    def _frames_in(self, folder: Path) -> list[Path]:
        """Lists the frames in the order of their numbers, so that 2.jpg comes before 10.jpg."""
        try:
            frames = list(filter(_is_frame, folder.iterdir()))
        except OSError as error:
            raise UserError(f"{folder} cannot be read: {error.strerror}.") from None
        if not frames:
            raise UserError(f"{folder} is a folder without frames. Give a video file, or a folder of its frames.")
        for frame in frames:
            self._images.use(frame, str(frame.absolute()))
        return sorted(frames, key=lambda frame: re.sub(r"\d+", lambda digits: digits[0].zfill(20), frame.name))


def video_entries(values: list[Any]) -> Iterator[Any]:
    """One for each video, from columns that hold none, one or a list. A list of images is one video."""
    for value in values:
        cells = image_cells([value])
        if cells and isinstance(unfold(value), list) and all(map(_is_still, cells)):
            yield cells
        else:
            yield from cells


def is_video_file(cell: Any) -> bool:
    """Tells whether a cell among the images is a video, such as the file_name of a Hugging Face video folder.

    A GIF stays an image.
    """
    with suppress(UserError):
        content, _ = _unwrapped(cell)
        if isinstance(content, bytes):
            return decoding.demuxer_of(content[:16]) not in (None, "gif") and not starts_like_image(content[:16])
        return isinstance(content, str) and content[-5:].lower().endswith(decoding.SUFFIXES)
    return False


def _unwrapped(entry: Any) -> tuple[Any, dict[str, Any]]:
    """The path, the bytes or the frames, and the settings that stood beside them."""
    settings: dict[str, Any] = {}
    while isinstance(entry, dict):
        filled = {key: value for key, value in entry.items() if not is_blank(value)}
        settings |= {key: value for key, value in filled.items() if key not in (*_CONTENT_KEYS, "type")}
        entry = next((filled[key] for key in _CONTENT_KEYS if key in filled), None)
    if isinstance(entry, int | float):
        entry = str(entry).removesuffix(".0")  # pandas saves a column with gaps as floats
    if is_blank(entry) or not isinstance(entry, bytes | str | list):
        raise UserError("a video is empty, or is not a path, a file's bytes or a list of frames. Fill it in.")
    if isinstance(entry, str):
        entry = unfold(entry.strip())
    return [entry] if isinstance(entry, dict) else entry, settings


def _is_still(cell: Any) -> bool:
    with suppress(UserError):
        content = cell.get("image") if isinstance(cell, dict) and cell.get("image") else _unwrapped(cell)[0]
        if isinstance(content, str):
            content = decoded(content, starts_like_image, "image") or content
        if isinstance(content, bytes):
            return starts_like_image(content[:16]) and not _starts_like_video(content[:16])
        return isinstance(content, str) and content.lower().endswith(IMAGE_SUFFIXES) and content[-4:].lower() != ".gif"
    return False


def _is_frame(file: File) -> bool:
    return file.suffix.lower() in IMAGE_SUFFIXES and not file.name.startswith(".")


def _starts_like_video(start: bytes) -> bool:
    return decoding.demuxer_of(start) is not None


def _number(value: Any, key: str, field: str) -> float:
    low, high = VIDEO_RANGES[field]
    with suppress(TypeError, ValueError):
        if low <= (number := float(value)) <= high:
            return int(number) if field.startswith("max_") else number
    raise UserError(f"the video's {key} is {str(value)[:40]!r}. Write a number from {low:,} to {high:,}.")


def _with_unused(clip: Clip, settings: dict[str, Any]) -> Clip:
    keys = settings.keys() - {*_SETTINGS, *spans.KEYS}
    return replace(clip, notes=[*clip.notes, *(f"a video's '{key}' is not used" for key in sorted(keys))])
