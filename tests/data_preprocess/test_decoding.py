from fractions import Fraction
from io import BytesIO

import av
import numpy as np
import pytest
from PIL import Image

from tests.data_preprocess.clips import CODECS, gif, numbered, numbers, video
from tests.data_preprocess.files import png, write
from verl_pepo.data_preprocess import decoding
from verl_pepo.data_preprocess.decoding import sample
from verl_pepo.data_preprocess.videos import FrameSampling
from verl_pepo.errors import UserError

FRAGMENTED = {"movflags": "frag_keyframe+empty_moov"}
OPEN_GROUPS = {"x264-params": "keyint=8:min-keyint=8:open-gop=1:bframes=3:b-adapt=0:scenecut=0"}
EVERY_FIFTH = list(range(0, 40, 5))


def sampled(data, **options):
    clip = sample(data, FrameSampling(**options))
    return numbers(clip.frames), clip.fps


def pixels(frame):
    return np.asarray(Image.open(BytesIO(frame)), int)


def remuxed(data, path, shift=0, **options):
    """The same packets, `shift` seconds later."""
    with av.open(BytesIO(data)) as source, av.open(str(path), "w", options=options) as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for packet in source.demux(video=0):
            if packet.size:
                ticks = round(shift / packet.time_base)
                packet.pts, packet.dts, packet.stream = packet.pts + ticks, packet.dts + ticks, stream
                target.mux(packet)
    return path.read_bytes()


@pytest.fixture
def decoded(monkeypatch):
    """The time of every frame that is decoded."""
    times, frames = [], decoding._frames

    def counted(*arguments):
        for time, frame in frames(*arguments):
            times.append(time)
            yield time, frame

    monkeypatch.setattr(decoding, "_frames", counted)
    return times


@pytest.mark.parametrize(
    "options",
    [
        *({"kind": kind} for kind in CODECS),
        {"codec": "libx265", "encoder": {"x265-params": "log-level=none:keyint=8:pools=none"}},
        {"kind": "webm", "codec": "libvpx"},
        {"encoder": OPEN_GROUPS},
        {"kind": "avi", "codec": "libx264"},
        {"kind": "avi", "encoder": {"bf": "2", "g": "9"}},
        {"muxer": FRAGMENTED},
        {"kind": "webm", "muxer": {"live": "1"}},  # as a browser records it, with no length and no index
        {"kind": "matroska", "sound": 9},
        {"sound": 9},
    ],
    ids=str,
)
def test_the_frames_are_those_on_screen_at_even_times(options):
    data = video(40, **options)
    assert sampled(data) == (EVERY_FIFTH, 2)
    assert sampled(data, fps=10, max_frames=40) == (list(range(40)), 10)


def test_a_gif_is_timed_by_its_delays():
    assert sampled(gif(40)) == (EVERY_FIFTH, 2)
    assert sampled(gif(3, [500, 500, 2000])) == ([0, 1, 2, 2, 2, 2], 2)


@pytest.mark.parametrize("kind", ["mp4", "webm"])
def test_a_variable_frame_rate_and_a_late_start(kind):
    times = [*range(7000, 8000, 50), 9000, 9400, *range(10000, 11000, 100)]
    assert sampled(video(len(times), kind, times=times, encoder={"bf": "0"})) == ([0, 10, 19, 19, 20, 21, 22, 27], 2)


def test_frames_that_an_edit_has_cut_off_are_not_sampled(tmp_path):
    assert sampled(remuxed(video(50), tmp_path / "cut.mp4", shift=-1)) == (list(range(10, 50, 5)), 2)


@pytest.mark.parametrize(
    ("frames", "options", "expected"),
    [
        (100, {"max_frames": 5}, ([0, 25, 50, 75], 0.4)),
        (4, {"fps": 30}, ([0, 1, 2, 3], 10)),
        (5, {"fps": 30}, ([0, 0, 1, 2, 3, 4], 12)),
        (2, {}, ([0, 1], 10)),
        (1, {}, ([0, 0], 20)),
        (40, {"start": 1, "end": 3}, ([10, 15, 20, 25], 2)),
        (40, {"start": 3, "end": 99}, ([30, 35], 2)),
    ],
)
def test_the_count_is_even_and_the_rate_is_the_true_one(frames, options, expected):
    assert sampled(video(frames), **options) == expected


def test_only_the_frames_after_a_near_key_frame_are_decoded(decoded):
    assert sampled(video(1000, encoder=OPEN_GROUPS), max_frames=4) == ([0, 250, 500, 750], 0.04)
    assert len(decoded) == len(set(decoded)) <= 4 * 9


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("quarters", range(4))
def test_a_display_matrix_is_applied(quarters, mirrored):
    stored = np.zeros((32, 64, 3), np.uint8)
    stored[:16, :32, 0] = stored[:16, 32:, 1] = 255
    data = video([Image.fromarray(stored)] * 2, setup=lambda track: track.set_display_rotation(90 * quarters, mirrored))
    upright = np.rot90(stored, quarters)[:, :: -1 if mirrored else 1]
    clip = sample(data, FrameSampling())
    assert (clip.height, clip.width) == upright.shape[:2]
    assert abs(pixels(clip.frames[1]) - upright).mean() < 8


@pytest.mark.parametrize("kind", ["mov", "matroska"])
def test_wide_pixels_are_made_square_before_the_turn(kind):
    def setup(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)
        stream.set_display_matrix([0, 65536, 0, -65536, 0, 0, 0, 0, 1 << 30])  # a phone that is held upright

    assert pixels(sample(video(2, kind, setup=setup), FrameSampling()).frames[0]).shape == (192, 32, 3)


def test_a_large_frame_is_scaled_down_and_keeps_its_shape():
    clip = sample(video([numbered(5, (1280, 720))] * 2), FrameSampling())
    assert pixels(clip.frames[0]).shape == (clip.height, clip.width, 3) == (290, 517, 3)
    assert numbers(clip.frames) == [5, 5]


@pytest.mark.parametrize("size", [(1920, 1080), (1080, 1920), (640, 480), (1000, 1000), (2560, 1080)])
def test_a_default_video_leaves_room_for_text_in_4096_tokens_of_qwen(size):
    from transformers import Qwen2VLVideoProcessor

    width, height = FrameSampling().size(*size)
    pair = Qwen2VLVideoProcessor()(videos=[np.zeros((2, height, width, 3), np.uint8)], do_sample_frames=False)
    assert int(pair["video_grid_thw"].prod()) // 4 * FrameSampling().max_frames // 2 <= 3200


@pytest.mark.parametrize(("space", "full"), [(1, False), (5, False), (1, True)])
def test_colours_follow_the_files_matrix_and_range(space, full):
    buffer, colour = BytesIO(), (200, 40, 90)
    red, blue = (0.2126, 0.0722) if space == 1 else (0.299, 0.114)
    luma = red * colour[0] + (1 - red - blue) * colour[1] + blue * colour[2]
    chroma = [(colour[2] - luma) / (2 - 2 * blue), (colour[0] - luma) / (2 - 2 * red)]
    planes = [luma if full else 16 + luma * 219 / 255, *(128 + one * (1 if full else 224 / 255) for one in chroma)]
    with av.open(buffer, "w", "mp4") as container:
        stream = container.add_stream("libx264", rate=1, width=32, height=32, pix_fmt="yuv444p", options={"qp": "0"})
        stream.codec_context.colorspace, stream.codec_context.color_range = space, 1 + full
        frame = av.VideoFrame.from_ndarray(np.stack([np.full((32, 32), round(v), np.uint8) for v in planes]), "yuv444p")
        container.mux([*stream.encode(frame), *stream.encode()])
    assert abs(pixels(sample(buffer.getvalue(), FrameSampling()).frames[0]) - colour).max() <= 3


def test_a_transparent_gif_is_on_white():
    frames = [Image.new("RGBA", (32, 32), (0, 0, 0, 0)) for _ in range(2)]
    frames[1].paste((255, 0, 0, 255), (0, 0, 16, 16))
    second = pixels(sample(gif(frames), FrameSampling()).frames[1])
    assert second[24, 24].min() > 250 and abs(second[4, 4] - (255, 0, 0)).max() < 5


def test_hdr_gets_a_note():
    data = video(2, setup=lambda stream: setattr(stream.codec_context, "color_trc", 18))
    assert "HDR" in sample(data, FrameSampling()).notes[0]


@pytest.mark.parametrize("kind", [*CODECS, "gif", "index first"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    if kind == "index first":
        data = remuxed(video(100), tmp_path / "whole.mp4", movflags="faststart")
    else:
        data = gif(100) if kind == "gif" else video(100, kind)
    for percent in range(1, 80, 4):
        with pytest.raises(UserError, match=r"cut.bin (is .*cut short|has no frames|has no video)"):
            sample(write(tmp_path / "cut.bin", data[: len(data) * percent // 100]), FrameSampling())


def test_damage_inside_a_file_is_refused():
    data = bytearray(video(40))
    middle = (data.index(b"mdat") + 700 + data.index(b"moov")) // 2
    data[middle : middle + 200] = bytes(200)
    with pytest.raises(UserError, match="damaged"):
        sample(bytes(data), FrameSampling())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (png(), "is an image"),
        (video(0, sound=1), "has no video track"),
        (b"ffconcat version 1.0\nfile good.mp4\n", "is none of MP4"),
        (b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\ngood.mp4\n#EXT-X-ENDLIST\n", "is none of MP4"),
        (video([numbered(0, (512, 2))]), "128 times"),
        (video(2, setup=lambda stream: stream.set_display_rotation(30)), "no multiple of 90"),
    ],
    ids=range(7),
)
def test_what_is_no_usable_video_is_named(tmp_path, content, cause):
    write(tmp_path / "good.mp4", video())
    with pytest.raises(UserError, match=f"bad.mp4 .*{cause}"):
        sample(write(tmp_path / "bad.mp4", content), FrameSampling())


@pytest.mark.parametrize("kind", ["mp4", "webm", "avi", "live", "gif"])
@pytest.mark.parametrize(
    ("limit", "cause"),
    [("FILE_BYTES", "bytes; the limit"), ("SECONDS", "longer"), ("SOURCE_FRAMES", "frames"), ("PIXELS", "128x32")],
)
def test_a_limit_is_applied_before_decoding(monkeypatch, decoded, kind, limit, cause):
    data = gif() if kind == "gif" else video(20, "webm", muxer={"live": "1"}) if kind == "live" else video(20, kind)
    monkeypatch.setattr(decoding, f"MAX_{limit}", 1)
    with pytest.raises(UserError, match=cause):
        sample(data, FrameSampling())
    assert not decoded
