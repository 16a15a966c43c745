"""Images as they are stored in a row: upright, 8-bit sRGB, and on white where they were transparent."""

import struct
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from PIL import ExifTags, Image, ImageCms

from verl_pepo.errors import UserError

MAX_FILE_BYTES = 200_000_000
MAX_PIXELS = 64_000_000
# Qwen's processors raise above 200, and see an image after veRL has rounded its short side down by up to a third.
MAX_ASPECT_RATIO = 128
FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF", "AVIF", "JPEG2000", "PPM", "ICO")
_DAMAGE = (OSError, EOFError, SyntaxError, TypeError, ValueError, RuntimeError, struct.error, zlib.error, BadZipFile)
# By EXIF orientation. Pillow's exif_transpose also rewrites the other tags, and raises on one of the wrong type.
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


@dataclass(frozen=True)
class EmbeddedImage:
    data: bytes
    width: int
    height: int


ImageSource = Path | zipfile.Path | bytes | Image.Image | EmbeddedImage


def embed(source: ImageSource, *, turn_upright: bool = True) -> EmbeddedImage:
    """A JPEG file that needs no correction as it is, and anything else as PNG. The content decides the format."""
    if isinstance(source, EmbeddedImage):
        return source
    name = str(source) if isinstance(source, Path | zipfile.Path) else "the image"
    try:
        image, data = _open(source, name)
        _check_size(image, name)
        image.load()
        turn = _TO_UPRIGHT.get(image.getexif().get(ExifTags.Base.Orientation, 1))
        profile = _foreign_profile(image)
        if data and image.format in ("JPEG", "MPO") and image.mode == "RGB" and turn is None and not profile:
            return EmbeddedImage(data, *image.size)
        flat = _flatten(image.transpose(turn) if turn is not None and turn_upright else image, profile)
    except UserError:
        raise
    except FileNotFoundError:
        raise UserError(f"{name} does not exist.") from None
    except (IsADirectoryError, PermissionError) as error:
        raise UserError(f"{name} cannot be read: {error.strerror}.") from None
    except Image.DecompressionBombError:
        raise UserError(f"{name} has more than {MAX_PIXELS:,} pixels. Scale it down.") from None
    except _DAMAGE:
        raise UserError(f"{name} is damaged, or is none of {', '.join(FORMATS)}. Save it again as PNG.") from None
    buffer = BytesIO()
    flat.save(buffer, "PNG", compress_level=3)
    return EmbeddedImage(buffer.getvalue(), *flat.size)


def starts_like_image(start: bytes) -> bool:
    """Tells by its first 16 bytes whether a file is an image."""
    Image.init()
    checks = (Image.OPEN[kind][1] for kind in FORMATS if kind in Image.OPEN)
    return len(start) >= 16 and any(check(start) for check in checks if check)


def _open(source: Path | zipfile.Path | bytes | Image.Image, name: str) -> tuple[Image.Image, bytes | None]:
    """Reads the header only."""
    if isinstance(source, Image.Image):
        return source, None
    if not isinstance(source, bytes):
        with source.open("rb") as file:
            source = file.read(MAX_FILE_BYTES + 1)
    if len(source) > MAX_FILE_BYTES:
        raise UserError(f"{name} has more than {MAX_FILE_BYTES:,} bytes. Scale it down or compress it.")
    Image.init()
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return Image.open(BytesIO(source), formats=[kind for kind in FORMATS if kind in Image.OPEN]), source


def _check_size(image: Image.Image, name: str) -> None:
    size = f"{name} is {image.width}x{image.height} pixels"
    if image.width * image.height > MAX_PIXELS:
        raise UserError(f"{size}; the limit is {MAX_PIXELS:,} in all. Scale it down.")
    if max(image.size) > MAX_ASPECT_RATIO * min(image.size):
        raise UserError(f"{size}; one side may be at most {MAX_ASPECT_RATIO} times the other. Pad or crop it.")


def _foreign_profile(image: Image.Image) -> ImageCms.ImageCmsProfile | None:
    """The colour profile, unless it is sRGB. Like a viewer, we pass over one that is damaged or for other channels."""
    if not (data := image.info.get("icc_profile")):
        return None
    try:
        profile = ImageCms.ImageCmsProfile(BytesIO(data))
    except OSError:
        return None
    fits = profile.profile.xcolor_space.strip() == ("CMYK" if image.mode == "CMYK" else "RGB")
    return profile if fits and "srgb" not in (profile.profile.profile_description or "").lower() else None


def _flatten(image: Image.Image, profile: ImageCms.ImageCmsProfile | None) -> Image.Image:
    if image.mode.startswith(("I", "F")):
        image = _eight_bit(image)
    transparent = image.convert("RGBA") if image.has_transparency_data else None
    colours = transparent or image
    if profile:
        channels = colours if colours.mode == "CMYK" else colours.convert("RGB")
        try:
            colours = ImageCms.profileToProfile(channels, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")  # type: ignore[assignment]
        except ImageCms.PyCMSError as error:
            raise ValueError("unusable colour profile") from error
    flat = Image.new("RGB", image.size, "white")
    flat.paste(colours.convert("RGB"), mask=transparent)
    return flat


def _eight_bit(image: Image.Image) -> Image.Image:
    """Pillow's own conversion of deep greys clips at 255, which turns most of them white."""
    values = np.nan_to_num(np.array(image, dtype=np.float32), copy=False)
    peak = float(values.max())
    ranges = {"F": (1, 255, 65535), "I": (255, 65535)}.get(image.mode, (65535,))
    values *= 255 / next((white for white in ranges if peak <= white), peak)
    return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))
