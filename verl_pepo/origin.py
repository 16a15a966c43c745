"""What made a stored result: its settings, and the content of its input files.

`train`, `eval`, `analyze` and `reproduce` store an `Origin` with their work, and add to that work only under the same
one. `compare` sets two of them side by side.
"""

import hashlib
import json
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

from verl_pepo.errors import UserError
from verl_pepo.redaction import redacted

# Within this time a second write may leave a file's times as they are.
_CLOCK_TICK_NS = 2_000_000_000


class Content:
    """One input, such as a model's weights, which is known again wherever its files have been moved.

    The files are read only when the fingerprint is needed. `stamp` tells that they have not been touched since a record
    was written, so that a resume need not read a large model.
    """

    def __init__(self, place: str, digests: Callable[[], Iterable[bytes]], stamp: str | None = None) -> None:
        self.place, self.stamp = place, stamp
        self._digests = digests

    @classmethod
    def of(cls, place: object, files: Sequence[Path]) -> Self:
        return cls(str(place), lambda: _digests(files), _stamp(files))

    @classmethod
    def recorded(cls, place: str, fingerprint: str, stamp: str | None = None) -> Self:
        content = cls(place, tuple, stamp)
        content.fingerprint = fingerprint
        return content

    @cached_property
    def fingerprint(self) -> str:
        return joined_digest(self._digests())

    def matches(self, earlier: "Content") -> bool:
        if self.stamp and self.stamp == earlier.stamp:
            self.fingerprint = earlier.fingerprint
        return self.fingerprint == earlier.fingerprint


@dataclass
class Origin:
    """Settings are kept as JSON stores them, and without their secrets. One that is absent counts as null."""

    settings: dict[str, Any]
    inputs: dict[str, Content] = field(default_factory=dict)
    unrecorded: Collection[str] = ()  # what an earlier release did not record, and so cannot be compared

    def __post_init__(self) -> None:
        self.settings = json.loads(json.dumps(redacted(self.settings)))

    @classmethod
    def read(cls, settings: Mapping[str, Any], inputs: Any, file: Path) -> Self:
        """Rebuilds the origin from what `file` holds, where `inputs` is as `stored` gave it."""
        try:
            return cls(dict(settings), {name: Content.recorded(**fields) for name, fields in inputs.items()})
        except (TypeError, AttributeError):
            raise UserError(f"{file} is damaged: its inputs are not as verl-pepo writes them. Restore it.") from None

    def stored(self) -> dict[str, Any]:
        """Returns the settings and the inputs as a record holds them."""
        inputs = {
            name: {"place": redacted(content.place), "fingerprint": content.fingerprint, "stamp": content.stamp}
            for name, content in self.inputs.items()
        }
        return {"settings": self.settings, "inputs": inputs}

    def changes_since(self, earlier: "Origin") -> dict[str, str]:
        """Returns a description of each setting and input that differs, by its name."""
        changes = {}
        unrecorded = {*earlier.unrecorded, *self.unrecorded}
        for name in {**earlier.settings, **self.settings}:
            old, new = earlier.settings.get(name), self.settings.get(name)
            if old != new and name not in unrecorded:
                changes[name] = f"{name} was {_shown(old)}, now {_shown(new)}"
        for name in {**earlier.inputs, **self.inputs}:
            before, now = earlier.inputs.get(name), self.inputs.get(name)
            if name in unrecorded:
                continue
            if not before or not now:
                was = before.place if before else _shown(earlier.settings.get(name))
                changes[name] = f"{name} was {was}, now {now.place if now else _shown(self.settings.get(name))}"
            elif not now.matches(before):
                other = "has changed" if before.place == now.place else f"is not that of {before.place}"
                changes[name] = f"{name}: the content of {now.place} {other}"
        return changes

    def only(self, *names: str) -> "Origin":
        """Returns the part of this origin that has these settings and inputs."""
        settings = {name: value for name, value in self.settings.items() if name in names}
        return Origin(settings, {name: self.inputs[name] for name in names if name in self.inputs}, self.unrecorded)


def listed(changes: Mapping[str, str]) -> str:
    return "; ".join(changes.values())


def sha256(file: Path) -> bytes:
    stamp = _stamp([file])
    return _remembered_sha256(file, stamp) if stamp else _read_sha256(file)


def joined_digest(digests: Iterable[bytes]) -> str:
    """Returns one short fingerprint of several digests, in their order."""
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


def _digests(files: Sequence[Path]) -> list[bytes]:
    with ThreadPoolExecutor(8) as threads:
        return list(threads.map(sha256, files))


@lru_cache
def _remembered_sha256(file: Path, _stamp: str) -> bytes:
    return _read_sha256(file)


def _read_sha256(file: Path) -> bytes:
    try:
        with file.open("rb") as raw:
            return hashlib.file_digest(raw, "sha256").digest()
    except OSError as error:
        raise _unreadable(error) from None


def _stamp(files: Sequence[Path]) -> str | None:
    """Every write sets a file's change time, which `touch` and `cp -p` cannot set back."""
    try:
        stats = [file.stat() for file in files]
    except OSError as error:
        raise _unreadable(error) from None
    if any(time.time_ns() - stat.st_ctime_ns < _CLOCK_TICK_NS for stat in stats):
        return None
    facts = [(stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
    return joined_digest([ascii([*map(str, files), *facts]).encode()])


def _unreadable(error: OSError) -> UserError:
    return UserError(f"Cannot read {error.filename}: {error.strerror}. Check the file and its permissions.")


def _shown(value: Any) -> str:
    return "not set" if value is None else f"{value!s:.200}"
