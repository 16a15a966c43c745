"""The folder of one model's evaluation: its replies, and a record of how they were sampled, which guards a resume."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.evaluation.replies import Reply, as_lines, read_replies
from verl_pepo.storage import ANOTHER_OUT, read_versioned, trim_torn_line, write_whole, writing_to

FORMAT_VERSION = 1
RECORD = "eval.json"


class Folder:
    def __init__(self, path: Path, model: Mapping[str, str]) -> None:
        """`model` has its `name`, and its `fingerprint`, by which it is known again wherever it has been moved."""
        self.path = path
        fresh: dict[str, Any] = {"format_version": FORMAT_VERSION, "benchmarks": {}}
        self._record = read_record(path) if (path / RECORD).exists() else fresh
        self._record["benchmarks"] = {
            name: entry for name, entry in self._record["benchmarks"].items() if _has_lines(replies_file(path, name))
        }
        if self._record["benchmarks"] and self._record["model"]["fingerprint"] != model["fingerprint"]:
            raise UserError(
                f"{path} holds the responses of other weights ({self._record['model']['name']}). {ANOTHER_OUT}."
            )
        self._record["model"] = model

    def resume(self, name: str, settings: Mapping[str, Any]) -> list[Reply]:
        """The replies that a benchmark has so far. They must have been sampled under these settings."""
        file, entry = replies_file(self.path, name), self._record["benchmarks"].get(name)
        if entry is None:
            if _has_lines(file):
                raise UserError(f"{file} exists, and {RECORD} does not say how it was sampled. {ANOTHER_OUT}.")
            entry = self._record["benchmarks"][name] = {"settings": settings}
        if changes := differences(entry["settings"], settings):
            raise UserError(f"{file} was sampled under other settings ({changes}). {ANOTHER_OUT}, or use those.")
        if not file.exists():
            return []
        with writing_to(file):
            trim_torn_line(file)
        return read_replies(file)

    def append(self, name: str, rows: Iterable[dict[str, Any]]) -> None:
        self._record["benchmarks"][name].pop("result", None)
        self._save_record()
        with writing_to(self.path), replies_file(self.path, name).open("a") as file:
            file.writelines(as_lines(rows))

    def finish(self, name: str, replies: Iterable[Reply], result: Mapping[str, Any]) -> None:
        write_whole(replies_file(self.path, name), as_lines(reply.row for reply in replies))
        self._record["benchmarks"][name]["result"] = result
        self._save_record()

    def _save_record(self) -> None:
        write_whole(self.path / RECORD, [json.dumps(self._record, indent=2), "\n"])


def replies_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.jsonl"


def read_record(folder: Path) -> dict[str, Any]:
    sections = {"model": ("name", "fingerprint"), "benchmarks": ()}
    return read_versioned(folder / RECORD, FORMAT_VERSION, sections, "Use another folder")


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    return "; ".join(f"{key} {old.get(key)}, not {value}" for key, value in new.items() if old.get(key) != value)


def _has_lines(file: Path) -> bool:
    return file.exists() and file.stat().st_size > 0
