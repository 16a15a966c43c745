"""LLaMA-Factory's dataset_info.json, which lists a folder's datasets with the names of their columns and roles."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from verl_pepo.data_preprocess.converters.custom.columns import Named
from verl_pepo.data_preprocess.readers.record import DECODER, Record, column_name
from verl_pepo.data_preprocess.readers.text import read_lines
from verl_pepo.errors import UserError

INDEX = "dataset_info.json"
_PLACES = {"file_name", "hf_hub_url", "ms_hub_url", "om_hub_url", "script_url", "cloud_file_name"}
_PURPOSES = {"response": "answer", "images": "image", "system": "system", "messages": "question", "chosen": "answer"}
_READ_BY_NAME = ("history", "kto_tag", "videos", "audios")


@dataclass(frozen=True)
class Entry:
    name: str
    path: Path | None  # None for a dataset on a hub
    columns: dict[str, str]
    tags: dict[str, str]

    @property
    def named(self) -> Named:
        named = {purpose: [self.columns[key]] for key, purpose in _PURPOSES.items() if key in self.columns}
        if self.columns.keys() & {"prompt", "query"}:
            named.setdefault(
                "question", [self.columns.get("prompt", "instruction"), self.columns.get("query", "input")]
            )
        return named

    def standard(self, record: Record) -> Record:
        """Returns the record with the usual names for the roles of its turns, and for the columns that no flag can
        name.
        """
        usual = {self.columns[key]: key for key in _READ_BY_NAME if key in self.columns}
        fields = {usual.get(name, name): value for name, value in record.fields.items()}
        for name in (self.columns.get("messages", "conversations"), self.columns.get("chosen", "chosen")):
            if isinstance(turns := fields.get(name), list | dict):
                fields[name] = [self._turn(turn) for turn in (turns if isinstance(turns, list) else [turns])]
        return replace(record, fields=fields)

    def _turn(self, turn: Any) -> Any:
        role_key, content_key = self.tags.get("role_tag", "from"), self.tags.get("content_tag", "value")
        if not isinstance(turn, dict) or not isinstance(role := turn.get(role_key), str):
            return turn
        roles = {self.tags.get(f"{name}_tag"): name for name in ("system", "user", "assistant")}
        return {"role": roles.get(role, role), "content": turn.get(content_key)}


def entries(folder: Path) -> list[Entry]:
    """None where the folder has no such file, or one that another tool wrote under the same name."""
    if not (file := folder / INDEX).is_file():
        return []
    try:
        listed = DECODER.decode("".join(read_lines(file)))
    except (ValueError, RecursionError) as error:
        raise UserError(f"{file} is not valid JSON ({error}). Correct or remove it.") from None
    described = listed.items() if isinstance(listed, dict) else ()
    return [_entry(file, name, info) for name, info in described if isinstance(info, dict) and info.keys() & _PLACES]


def _entry(file: Path, name: str, info: dict[str, Any]) -> Entry:
    columns, tags, path = info.get("columns") or {}, info.get("tags") or {}, info.get("file_name")
    if not isinstance(columns, dict) or not isinstance(tags, dict) or not isinstance(path, str | None):
        raise UserError(f"{file}, entry {name}: write file_name as a text, and columns and tags as objects.")
    return Entry(
        name,
        file.parent / path if path else None,
        {key: column_name(str(column)) for key, column in columns.items() if column},
        {key: str(tag) for key, tag in tags.items() if tag},
    )
