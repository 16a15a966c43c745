"""Writes video files whose frames show their own numbers, and reads those numbers back."""

from fractions import Fraction
from io import BytesIO

import av
import numpy as np
from PIL import Image

CODECS = {"mp4": "libx264", "mov": "libx264", "matroska": "libx264", "webm": "libvpx-vp9", "avi": "mpeg4"}
_BITS = 16


def numbered(number, size=(128, 32)):
    """Black and white bars, which survive any codec."""
    bits = np.array([[255 * (number >> bit & 1) for bit in range(_BITS)]], np.uint8)
    return Image.fromarray(bits).resize(size, Image.Resampling.NEAREST).convert("RGB")


def numbers(frames):
    bars = (Image.open(BytesIO(frame)).convert("L").resize((_BITS, 1), Image.Resampling.BOX) for frame in frames)
    return [sum(1 << bit for bit in range(_BITS) if bar.getpixel((bit, 0)) > 127) for bar in bars]


def video(frames=20, kind="mp4", rate=10, *, times=None, codec=None, muxer=None, encoder=None, setup=None, sound=0):
    """`frames` is a count or a list of images, `times` are in milliseconds, and `sound` is a track's seconds."""
    images = [numbered(number) for number in range(frames)] if isinstance(frames, int) else frames
    buffer = BytesIO()
    with av.open(buffer, "w", kind, options=muxer or {}) as container:
        if images:
            stream = container.add_stream(codec or CODECS[kind], rate=rate, options=encoder or {})
            stream.width, stream.height = images[0].size
            stream.codec_context.time_base = Fraction(1, 1000) if times else 1 / Fraction(rate)
            stream.codec_context.thread_count = 1
            if setup:
                setup(stream)
        if sound:
            track = container.add_stream("aac", rate=8000, layout="mono")
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound), np.float32), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            container.mux([*track.encode(silence), *track.encode()])
        for number, image in enumerate(images):
            frame = av.VideoFrame.from_image(image)
            frame.pts = times[number] if times else number
            container.mux(stream.encode(frame))
        if images:
            container.mux(stream.encode())
    return buffer.getvalue()


def gif(frames=20, milliseconds=100, **options):
    first, *rest = [numbered(number) for number in range(frames)] if isinstance(frames, int) else frames
    buffer = BytesIO()
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=milliseconds, **options)
    return buffer.getvalue()
