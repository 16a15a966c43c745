"""The account of one split: rows kept, rows dropped and why, and the first row as the model will see it."""

import re
import sys
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator

from tqdm import tqdm

from verl_pepo.data_preprocess.conversion import BadRow, Dropped, Outcome
from verl_pepo.data_preprocess.images import embed
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.errors import UserError
from verl_pepo.rewards.tasks import ALSO_CORRECT
from verl_pepo.terminal_text import printable

_SHOWN_CHARACTERS = 2000
# A fault that names a flag is settled by that flag, and skipping rows would hide it. A missing file may be the row's.
_SETTLING_FLAG = re.compile(r"(?<!\S)--(?!image-dir|column video=)[a-z]")


class Report:
    def __init__(self, skip_bad_rows: bool) -> None:
        self._skip_bad_rows = skip_bad_rows
        self.first_row = ""
        self._kept = 0
        self._notes: Counter[str] = Counter()
        self._dropped: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def keep(self, outcomes: Iterable[Outcome]) -> Iterator[Row]:
        for outcome in outcomes:
            if isinstance(outcome, BadRow):
                self._bad_row(f"{outcome.where}: {outcome.fault}")
            elif isinstance(outcome, Dropped):
                self._drop(outcome.reason, outcome.where)
            else:
                self.first_row = self.first_row or _shown(outcome)
                self._kept += 1
                self._notes.update([*outcome.notes, *([] if outcome.images or outcome.videos else ["no image"])])
                yield outcome

    def why_empty(self) -> str:
        return "\n".join(["All were dropped:", *self._reasons()]) if self._dropped else "Check --source."

    def __str__(self) -> str:
        notes = (f"  {count} kept with a note: {note}" for note, count in self._notes.items())
        counts = f"{self._kept} rows kept, {self._dropped.total()} dropped"
        return "\n".join([counts, *self._reasons(), *notes])

    def _bad_row(self, message: str) -> None:
        if not self._skip_bad_rows:
            if self._kept and not _SETTLING_FLAG.search(message):
                message += " To go on without such rows, add --skip-bad-rows."
            raise UserError(message)
        tqdm.write(f"skipped {printable(message)}", file=sys.stderr)
        self._drop("bad row", message)

    def _drop(self, reason: str, where: str) -> None:
        self._dropped[reason] += 1
        self._first.setdefault(reason, where)

    def _reasons(self) -> list[str]:
        places = {reason: f" (first: {where})" if where else "" for reason, where in self._first.items()}
        return [f"  {count} dropped: {reason}{places[reason]}" for reason, count in self._dropped.items()]


def _shown(row: Row) -> str:
    parts = {
        "system": row.system,
        "user": row.prompt,
        "images": ", ".join(f"{image.width}x{image.height}" for image in map(embed, row.images)) or "none",
        "videos": ", ".join(
            f"{len(clip.frames)} frames of {clip.width}x{clip.height} at {clip.fps:.3g} fps" for clip in row.videos
        ),
        "truth": row.answer,
        "or": " | ".join(map(str, row.details.get(ALSO_CORRECT) or ())),
    }
    lines = []
    for name, text in parts.items():
        if len(text) > _SHOWN_CHARACTERS:
            text = f"{text[: _SHOWN_CHARACTERS // 2]} [...] {text[-_SHOWN_CHARACTERS // 2 :]}"
        if text:
            lines.append(f"  {name:10}{textwrap.indent(text, ' ' * 12).lstrip()}")
    return "\n".join(lines)
