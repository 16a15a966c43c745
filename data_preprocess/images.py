"""Pictures as they are stored in a row: upright, RGB, and on white where they were transparent."""

from io import BytesIO
from pathlib import Path

from PIL import Image, ImageOps

from verl_pepo.errors import UserError

ImageSource = Path | bytes | Image.Image
MAX_ASPECT_RATIO = 200  # Qwen's processors raise above this


def embed(source: ImageSource) -> bytes:
    """The picture as PNG. A file's format is read from its content."""
    name = source if isinstance(source, Path) else "the image"
    try:
        if not isinstance(source, Image.Image):
            source = Image.open(BytesIO(source.read_bytes() if isinstance(source, Path) else source))
        upright = ImageOps.exif_transpose(source).convert("RGBA")
    except FileNotFoundError:
        raise UserError(f"{name} does not exist.") from None
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise UserError(f"{name} is not a readable picture. Replace it.") from None
    if max(upright.size) > MAX_ASPECT_RATIO * min(upright.size):
        raise UserError(
            f"{name} is {upright.width}x{upright.height} pixels; one side may be at most {MAX_ASPECT_RATIO} times "
            "the other. Pad or crop it."
        )
    picture = Image.new("RGB", upright.size, "white")
    picture.paste(upright, mask=upright)
    buffer = BytesIO()
    picture.save(buffer, "PNG")
    return buffer.getvalue()
