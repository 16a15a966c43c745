"""A picture as a user's file gives it: a path, a file: or data: address, or the bytes themselves."""

import base64
import os
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from verl_pepo.data_preprocess.images import ImageSource
from verl_pepo.data_preprocess.source import Source, unwrap_picture
from verl_pepo.errors import UserError

_BASE64_STARTS = ("iVBORw0KGgo", "/9j/4", "/9j/2w")  # PNG and JPEG


def find_picture(source: Source, cell: Any) -> ImageSource:
    """A relative path starts at --image-dir, or else beside the file. Nothing is searched for or downloaded."""
    name = unwrap_picture(cell)
    if isinstance(name, bytes):
        return name
    if name.startswith(("data:", *_BASE64_STARTS)):
        try:
            return base64.b64decode(name.rpartition(",")[2])
        except ValueError:
            raise UserError("the picture's Base64 text is damaged. Encode it again.") from None
    if name.lower().startswith(("http://", "https://")):
        raise UserError(f"{name[:200]} is a web address. Download the picture, and give its path.")
    if name.startswith("file://"):
        name = unquote(name.removeprefix("file://"))
    name = os.path.expanduser(name)
    source.used_image_dir |= not os.path.isabs(name)
    here = source.path or Path()
    folder = source.image_dir or (here.parent if here.is_file() else here)
    # Windows writes backslashes, and macOS may store an accent apart from its letter.
    spellings = [name, *(unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))]
    with suppress(UnicodeError):  # file names are UTF-8 even where the locale is not
        spellings += [os.fsdecode(spelling.encode()) for spelling in spellings]
    if found := next((folder / spelling for spelling in spellings if os.path.exists(folder / spelling)), None):
        return found
    raise UserError(
        f"{folder / name[:200]} does not exist. Correct the path, or give the folder where it starts as --image-dir."
    )
