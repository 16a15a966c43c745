"""Text files as lines. An encoding is taken from the byte-order mark or from the user, and never guessed."""

import codecs
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import count

from verl_pepo.data_preprocess.readers.record import File
from verl_pepo.errors import UserError

MAX_CHARACTERS = 256_000_000  # held at once: a line, a CSV cell, or a JSON document
_MARKS = {  # UTF-32's mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_REMEDY = (
    "Save the file as UTF-8, or name its encoding with --encoding: for example cp1252 (Western Windows), "
    "cp1251 (Cyrillic), gbk (Chinese), cp932 (Japanese) or cp949 (Korean)."
)


def read_lines(file: File, encoding: str | None = None) -> Iterator[str]:
    """Yields the lines, in which every kind of line end has become \\n."""
    try:
        with file.open("rb") as raw:
            start = raw.peek(4)[:4]  # type: ignore[attr-defined]  # a pipe cannot go back
            encoding = _encoding(start, encoding, file)
            text = io.TextIOWrapper(raw, encoding, errors="surrogateescape")
            for number in count(1):
                if not (line := text.readline(MAX_CHARACTERS + 1)):
                    return
                if len(line) > MAX_CHARACTERS:
                    raise UserError(f"{file}, line {number} has more than {MAX_CHARACTERS:,} characters. Split it.")
                if not line.isascii() and _UNDECODED.search(line):
                    raise UserError(f"{file}, line {number} is not in the encoding {encoding}. {_REMEDY}")
                yield line.removeprefix("\ufeff")
    except UnicodeError:
        raise UserError(f"{file} is not in the encoding {encoding}. {_REMEDY}") from None
    except LookupError:
        raise UserError(f"There is no text encoding '{encoding}'. {_REMEDY}") from None
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror or error}. Check its path and permissions.") from None
    except (zipfile.BadZipFile, zlib.error):
        raise UserError(f"{file} is damaged. Download the archive again.") from None


def _encoding(start: bytes, named: str | None, file: File) -> str:
    if start == b"PK\x03\x04":
        raise UserError(f"{file} is a workbook or an archive, not text. Save the sheet as CSV UTF-8.")
    if marked := next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None):
        if named and not codecs.lookup(named).name.startswith(marked):
            raise UserError(f"{file} is marked as {marked}, not {named}. Leave out --encoding.")
        return marked
    if not named and b"\0" in start:
        raise UserError(
            f"{file} has zero bytes at its start, so it may be UTF-16 or UTF-32 without a byte-order mark. "
            "Save the file as UTF-8, or name its encoding with --encoding: for example utf-16-le."
        )
    return named or "utf-8"
