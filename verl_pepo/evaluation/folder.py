"""The folder of one model's evaluation: its responses, and a record of how they were sampled, which guards a resume."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from verl_pepo import storage
from verl_pepo.checkpoints.inputs import MODEL_INPUTS, WEIGHTS
from verl_pepo.checkpoints.migrations import sampling_origin_in, say_unchecked
from verl_pepo.errors import UserError
from verl_pepo.evaluation.responses import Response, as_lines, read_responses
from verl_pepo.origin import Content, Origin, listed
from verl_pepo.storage import ANOTHER_OUT, has_content, writing_to

FORMAT_VERSION = 1
RECORD = "eval.json"


class EvalFolder:
    def __init__(self, path: Path, model: Mapping[str, Content]) -> None:
        """`model` has the model's inputs, by which it is known again wherever it has been moved."""
        self.path = path
        self._record = read_record(path)
        self._record["benchmarks"] = {
            name: entry for name, entry in self._record["benchmarks"].items() if has_content(responses_file(path, name))
        }
        self.origins = origins_in(self._record, path)
        for earlier in self.origins.values():
            if changes := Origin({}, dict(model)).changes_since(earlier.only(*MODEL_INPUTS)):
                other = "other weights" if WEIGHTS in changes else "another model"
                raise UserError(f"{path} holds the responses of {other} ({listed(changes)}). {ANOTHER_OUT}.")
        self._record["model"] = {"name": model[WEIGHTS].place, "fingerprint": model[WEIGHTS].fingerprint}

    def resume(self, name: str, origin: Origin, image_probe: Mapping[str, Any]) -> list[Response]:
        """Returns the responses that a benchmark has so far. They must have this origin."""
        file = responses_file(self.path, name)
        if earlier := self.origins.get(name):
            if changes := listed(origin.changes_since(earlier)):
                raise UserError(f"{file} was sampled under other settings ({changes}). {ANOTHER_OUT}, or use those.")
            say_unchecked(file, earlier, origin)
        elif has_content(file):
            raise UserError(f"{file} exists, and {RECORD} does not say how it was sampled. {ANOTHER_OUT}.")
        entry = self._record["benchmarks"].setdefault(name, {})
        entry |= origin.stored() | {"image_probe": image_probe}
        if not file.exists():
            return []
        with writing_to(file):
            storage.trim_torn_line(file)
        return read_responses(file)

    def append(self, name: str, rows: Iterable[dict[str, Any]]) -> None:
        self._record["benchmarks"][name].pop("result", None)
        self._save_record()
        with writing_to(self.path), responses_file(self.path, name).open("a") as file:
            file.writelines(as_lines(rows))

    def finish(self, name: str, responses: Iterable[Response], result: Mapping[str, Any]) -> None:
        storage.write_atomically(responses_file(self.path, name), as_lines(response.row for response in responses))
        self._record["benchmarks"][name]["result"] = result
        self._save_record()

    def _save_record(self) -> None:
        storage.write_versioned(self.path / RECORD, FORMAT_VERSION, self._record)


def responses_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.jsonl"


def read_record(folder: Path) -> dict[str, Any]:
    """Returns the folder's record. Where there is none, it names no benchmark."""
    if not (folder / RECORD).exists():
        return {"benchmarks": {}}
    sections = {"model": ("name", "fingerprint"), "benchmarks": ()}
    return storage.read_versioned(folder / RECORD, FORMAT_VERSION, sections, "Use another folder")


def origins_in(record: Mapping[str, Any], folder: Path) -> dict[str, Origin]:
    """Returns how each benchmark of the folder's record was sampled."""
    origins = {}
    for name, entry in record["benchmarks"].items():
        if not isinstance(entry, dict) or not isinstance(entry.get("settings"), dict):
            raise UserError(f"{folder / RECORD} is damaged: {name} has no settings. Use another folder.")
        origins[name] = sampling_origin_in(entry, record["model"], folder / RECORD)
    return origins


def recorded_beside(file: Path) -> tuple[Origin, dict[str, Any] | None] | None:
    """Returns the origin and the image probe of a file of responses, if it lies where `eval` wrote it."""
    record = read_record(file.parent)
    origin = origins_in(record, file.parent).get(file.stem)
    return (origin, record["benchmarks"][file.stem].get("image_probe")) if origin else None
