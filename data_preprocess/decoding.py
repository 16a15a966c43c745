"""Samples a video file. Its packets are read twice: for their times, and to decode the few that the samples need."""

import math
import shutil
import struct
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import SEEK_END, BytesIO
from itertools import chain, dropwhile, groupby, islice, pairwise
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import av
from PIL import Image

from verl_pepo.data_preprocess.images import MAX_ASPECT_RATIO, starts_like_image
from verl_pepo.data_preprocess.videos import Clip, FrameSampling, encode_frame
from verl_pepo.errors import UserError

MAX_FILE_BYTES = 8_000_000_000
MAX_SECONDS = 4 * 3600
MAX_SOURCE_FRAMES = 2_000_000
MAX_PIXELS = 36_000_000
SUFFIXES = (".mp4", ".m4v", ".mov", ".webm", ".mkv", ".avi")  # a GIF is a video only where one is expected
_FORMATS = "MP4, MOV, WebM, MKV, AVI and GIF"
_CUT_SHORT = "is cut short. Download or copy it again."
_DAMAGED = "is damaged or cut short, or its codec is unknown. Download it again, or save it as H.264 in MP4."
_ROUNDING = 0.001  # Matroska counts in milliseconds
_LONGEST_REORDERING = 16  # in frames
_HDR_TRANSFERS = (16, 18)  # PQ and HLG
# By the signs of a display matrix (a, b, c, d), which shows the pixel (x, y) at (ax + cy, bx + dy).
_TO_UPRIGHT = {
    (1, 0, 0, 1): None,
    (-1, 0, 0, 1): Image.Transpose.FLIP_LEFT_RIGHT,
    (1, 0, 0, -1): Image.Transpose.FLIP_TOP_BOTTOM,
    (-1, 0, 0, -1): Image.Transpose.ROTATE_180,
    (0, 1, -1, 0): Image.Transpose.ROTATE_270,
    (0, -1, 1, 0): Image.Transpose.ROTATE_90,
    (0, 1, 1, 0): Image.Transpose.TRANSPOSE,
    (0, -1, -1, 0): Image.Transpose.TRANSVERSE,
}

VideoFile = Path | zipfile.Path | bytes


class StartsTooLate(UserError):
    """The wanted part starts after the video's end."""

    def __init__(self, name: str, seconds: float) -> None:
        super().__init__(f"{name} ends after {seconds:g} s, before the start that the row gives it. Correct that.")
        self.seconds = seconds


class _Fault(Exception):
    """The rest of a sentence that starts with the file's name."""


@dataclass(frozen=True)
class _Timeline:
    """Packets are numbered in the file's order, which is not that of their times."""

    times: list[float]  # of each packet, in seconds
    keys: list[int]  # the packets at which decoding can start
    shown: list[int]  # by time, and without those that an edit has cut off
    end: float
    is_exact: bool  # AVI times only its packets, and the frame for a time leaves the decoder some packets later

    @property
    def seconds(self) -> float:
        return self.end - self.times[self.shown[0]]


def demuxer_of(start: bytes) -> str | None:
    """Names a file's format by its first 16 bytes.

    None of these formats can make FFmpeg open another file or an address.
    """
    if start.startswith((b"GIF87a", b"GIF89a")):
        return "gif"
    if start.startswith(b"\x1a\x45\xdf\xa3"):
        return "matroska"
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return "avi"
    is_still = start[4:8] == b"ftyp" and start[8:12] in (b"avif", b"avis", b"heic", b"heix", b"mif1", b"msf1")
    return "mov" if start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip") and not is_still else None


def sample(source: VideoFile, sampling: FrameSampling) -> Clip:
    """An even number of frames, since Qwen's models take them in pairs."""
    name = "the video" if isinstance(source, bytes) else str(source)
    try:
        with _local(source) as file:
            demuxer = _checked_format(file)
            with _opened(file, demuxer) as stream:
                timeline = _timeline(stream, demuxer)
            start, end = _span(timeline, sampling)
            if start >= end:
                raise StartsTooLate(name, timeline.seconds)
            packets, fps = _chosen(timeline, start, end, sampling)
            with _opened(file, demuxer) as stream:
                return _clip(stream, _decoded(stream, timeline, packets), fps, sampling, timeline)
    except _Fault as fault:
        raise UserError(f"{name} {fault}") from None
    except (av.FFmpegError, zipfile.BadZipFile, zlib.error, EOFError):
        raise UserError(f"{name} {_DAMAGED}") from None
    except OSError as error:
        raise UserError(f"{name} cannot be read: {error.strerror or error}.") from None


@contextmanager
def _local(source: VideoFile) -> Iterator[IO[bytes]]:
    if isinstance(source, bytes):
        _check_bytes(len(source))
        yield BytesIO(source)
    elif isinstance(source, zipfile.Path):
        _check_bytes(source.root.getinfo(source.at).file_size)
        with TemporaryFile() as copy:  # a step back in a member would unpack it again from its start
            try:
                with source.open("rb") as member:
                    shutil.copyfileobj(member, copy)
            except RuntimeError:
                raise _Fault("is encrypted, or packed in an unknown way. Unpack its archive first.") from None
            yield copy
    elif source.exists() and not source.is_file():
        raise _Fault("is not a file. Correct the path.")
    else:
        _check_bytes(source.stat().st_size)
        with source.open("rb") as file:
            yield file


def _check_bytes(size: int) -> None:
    if not size:
        raise _Fault("is empty. Download or copy it again.")
    if size > MAX_FILE_BYTES:
        raise _Fault(f"has {size:,} bytes; the limit is {MAX_FILE_BYTES:,}. Shorten or compress it.")


def _checked_format(file: IO[bytes]) -> str:
    file.seek(0)
    if not (demuxer := demuxer_of(start := file.read(16))):
        if starts_like_image(start):
            raise _Fault("is an image, and not a video. Put it in the image column, or in a list of frames.")
        raise _Fault(f"is none of {_FORMATS}. Save it as one of these.")
    if demuxer == "gif":  # which states no length, but has a mark at its end
        file.seek(max(0, file.seek(0, SEEK_END) - 64))
        if b"\0;" not in file.read():
            raise _Fault(_CUT_SHORT)
    return demuxer


@contextmanager
def _opened(file: IO[bytes], demuxer: str) -> Iterator[Any]:
    """The video stream, if its header is within the limits. FFmpeg gets no path, and may use no protocol."""
    file.seek(0)
    limit = {"max_pixels": str(MAX_PIXELS)}  # for a frame that is larger than its header says
    closed = {"protocol_whitelist": "none", "codec_whitelist": "none"}  # the second, or opening would decode frames
    with av.open(file, "r", demuxer, container_options=closed, metadata_errors="ignore") as container:
        streams = [one for one in container.streams.video if not one.disposition & av.stream.Disposition.attached_pic]
        if not streams:
            raise _Fault("has no video track, as is usual for a sound file. Give a video.")
        stream = streams[0]
        if not stream.codec_context:
            raise _Fault(_DAMAGED)
        if stream.width * stream.height > MAX_PIXELS:
            raise _Fault(f"is {stream.width}x{stream.height} pixels; the limit is {MAX_PIXELS:,}. Scale it down.")
        stated = float(stream.duration * stream.time_base) if stream.duration and stream.time_base else None
        _check_length(stated or (container.duration or 0) / av.time_base, stream.frames)
        stream.codec_context.options = limit
        yield stream


def _check_length(seconds: float, frames: int) -> None:
    if seconds > MAX_SECONDS:
        raise _Fault(f"is longer than the limit of {MAX_SECONDS // 3600} hours. Cut it into parts.")
    if frames > MAX_SOURCE_FRAMES:
        raise _Fault(f"has more than {MAX_SOURCE_FRAMES:,} frames. Cut it into parts.")


def _timeline(stream: Any, demuxer: str) -> _Timeline:
    """Reads the frames' times from the packets, since a header may lack the length, and its frame rate is at best an
    average.
    """
    times: list[float] = []
    keys, shown = [0], []
    last, last_length, end_of_tracks = -math.inf, 0.0, 0.0
    unit = float(stream.time_base)
    for packet in stream.container.demux():
        stamp = packet.dts if demuxer == "avi" else packet.pts
        if packet.is_corrupt:
            raise _Fault(_CUT_SHORT)
        if packet.stream_index != stream.index or not packet.size:
            if demuxer == "matroska" and stamp is not None:
                end_of_tracks = max(end_of_tracks, (stamp + (packet.duration or 0)) * float(packet.time_base))
            continue
        if stamp is None:
            raise _Fault(_DAMAGED)
        if packet.is_keyframe and demuxer != "gif":  # a GIF's frame is drawn over those before it
            keys.append(len(times))
        times.append(stamp * unit)
        if not packet.is_discard:
            shown.append(len(times) - 1)
            if times[-1] >= last:
                last, last_length = times[-1], (packet.duration or 0) * unit
            _check_length(last - times[shown[0]], len(times))
    if not shown:
        raise _Fault("has no frames. Download or copy it again.")
    shown.sort(key=times.__getitem__)
    usual_length = (last - times[shown[0]]) / max(1, len(shown) - 1)
    end = last + (last_length or usual_length or 1)
    if demuxer == "mov":
        is_cut = len(times) < sum(1 for entry in stream.index_entries if entry.size)
    else:
        stated = stream.frames * unit if demuxer == "avi" else (stream.container.duration or 0) / av.time_base
        is_cut = demuxer != "gif" and stated > max(end, end_of_tracks) + max(0.2, 2 * usual_length)
    if is_cut:
        raise _Fault(_CUT_SHORT)
    return _Timeline(times, keys, shown, end, is_exact=demuxer != "avi")


def _span(timeline: _Timeline, sampling: FrameSampling) -> tuple[float, float]:
    """The times at which the wanted part starts and ends."""

    def time_of(frame: float) -> float:
        return timeline.times[timeline.shown[int(frame)]] if frame < len(timeline.shown) else timeline.end

    if sampling.in_frames:
        return time_of(sampling.start), time_of(sampling.end + 1)
    return time_of(0) + sampling.start, min(timeline.end, time_of(0) + sampling.end)


def _chosen(timeline: _Timeline, start: float, end: float, sampling: FrameSampling) -> tuple[list[int], float]:
    """The packet that is on screen at each of the even times, and the rate of those times."""
    times = [timeline.times[packet] for packet in timeline.shown]
    gaps = [later - earlier for earlier, later in pairwise([*times, timeline.end]) if later > earlier]
    rate = min(sampling.fps, 1 / min(gaps))  # a higher one would only repeat frames
    count = 2 * max(1, min(int((end - start) * rate / 2 + 0.5 + 1e-6), sampling.max_frames // 2))
    moments = (start + (end - start) * number / count for number in range(count))
    packets = [timeline.shown[bisect_right(times, moment + _ROUNDING) - 1] for moment in moments]
    return packets, round(count / (end - start), 6)


def _runs(timeline: _Timeline, wanted: Sequence[int]) -> list[range]:
    """The packets to decode: from a key frame up to each of the wanted ones."""
    spans, margin = [], 0 if timeline.is_exact else _LONGEST_REORDERING
    for packet in wanted:
        index = bisect_right(timeline.keys, max(0, packet - margin)) - 1
        while (
            index and timeline.times[timeline.keys[index]] > timeline.times[packet]
        ):  # it also needs the frames before
            index -= 1
        spans.append(range(timeline.keys[index], min(packet + 1 + margin, len(timeline.times))))
    runs: list[range] = []
    for span in sorted(spans, key=lambda span: span.start):
        if runs and span.start <= runs[-1].stop:
            runs[-1] = range(runs[-1].start, max(runs[-1].stop, span.stop))
        else:
            runs.append(span)
    return runs


def _frames(stream: Any, timeline: _Timeline, runs: Sequence[range]) -> Iterator[tuple[float, Any]]:
    packets = enumerate(packet for packet in stream.container.demux(stream) if packet.size)
    decoder, unit = stream.codec_context, float(stream.time_base)
    for run in runs:
        in_run = islice(dropwhile(lambda item: item[0] < run.start, packets), len(run))  # noqa: B023
        for number, packet in chain(in_run, [(run.stop, None)]):
            for later, frame in enumerate(decoder.decode(packet)):
                if frame.is_corrupt or (frame.pts is None and timeline.is_exact):
                    raise _Fault(_DAMAGED)
                place = max(0, min(number + later - decoder.reorder_depth, run[-1]))
                yield frame.pts * unit if timeline.is_exact else timeline.times[place], frame
        decoder.flush_buffers()


def _decoded(stream: Any, timeline: _Timeline, wanted: Sequence[int]) -> Iterator[Any]:
    """A frame for each wanted packet. One that only repeats the image may give none, and takes its neighbour's."""
    frames = _frames(stream, timeline, _runs(timeline, wanted))
    times = [timeline.times[packet] for packet in timeline.shown]
    current, following = None, next(frames, None)
    for time in (timeline.times[packet] for packet in wanted):
        while following and following[0] <= time:
            current, following = following, next(frames, None)
        if not current or bisect_right(times, time) - bisect_right(times, current[0]) > 2:
            raise _Fault(_DAMAGED)
        yield current[1]


def _clip(stream: Any, frames: Iterator[Any], fps: float, sampling: FrameSampling, timeline: _Timeline) -> Clip:
    stored: list[bytes] = []
    notes = ["a video has only one frame, which is stored twice"] if len(timeline.shown) == 1 else []
    for frame, repeats in groupby(frames):
        if not stored:
            turn = _turn(frame)
            pixel_width = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1
            size = sampling.size(round(frame.width * pixel_width) or 1, frame.height)
            if max(size) > MAX_ASPECT_RATIO * min(size):
                raise _Fault(f"has one side more than {MAX_ASPECT_RATIO} times the other. Pad or crop it.")
            if frame.color_trc in _HDR_TRANSFERS:
                notes.append("a video is in HDR, and its frames look pale; convert it to SDR if colours matter")
        image = _on_white(frame, size)
        image = image if turn is None else image.transpose(turn)
        stored += [encode_frame(image)] * len(list(repeats))
    return Clip(stored, fps, *image.size, notes, timeline.seconds)


def _turn(frame: Any) -> Image.Transpose | None:
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d, *_ = struct.unpack("9i", bytes(matrix))
    scale = max(map(abs, (a, b, c, d)))
    signs: Any = tuple(0 if abs(value) <= scale / 100 else int(math.copysign(1, value)) for value in (a, b, c, d))
    if scale and signs not in _TO_UPRIGHT:
        raise _Fault("is to be shown at an angle that is no multiple of 90 degrees. Save it upright.")
    return _TO_UPRIGHT.get(signs)


def _on_white(frame: Any, size: tuple[int, int]) -> Image.Image:
    if not any(component.is_alpha for component in frame.format.components) and not frame.format.has_palette:
        return Image.fromarray(frame.to_ndarray(format="rgb24")).resize(size, Image.Resampling.BICUBIC, reducing_gap=3)
    image = Image.fromarray(frame.to_ndarray(format="rgba")).resize(size, Image.Resampling.BICUBIC)
    return Image.alpha_composite(Image.new("RGBA", size, "white"), image).convert("RGB")
