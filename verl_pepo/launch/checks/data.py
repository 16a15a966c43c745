"""Whether the rows are what the task's reward can grade. Rows that are not would train without any error."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from omegaconf import DictConfig

from verl_pepo.data_preprocess.prompts import INSTRUCTION_OF_TASK, instruction_of
from verl_pepo.data_preprocess.readers import JSON_SUFFIXES, read_records
from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import CUSTOM, GROUNDING, SUITES
from verl_pepo.methods.loading import chosen
from verl_pepo.models.prompts import prompt_text
from verl_pepo.rewards.boxes import seems_box
from verl_pepo.rewards.rules import RULES
from verl_pepo.rewards.tasks import could_be_class, is_true_box

logger = logging.getLogger(__name__)

_OUR_REWARDS, _OUR_DATASET = "verl_pepo.rewards.tasks", "verl_pepo.trainer.dataset"
_TAGS, _BOXED = "<answer> tags", "\\boxed{}"
_FORMS = {task: _BOXED if name == "boxed" else _TAGS for task, name in INSTRUCTION_OF_TASK.items()}
_AS_BOXES = "Prepare the data again with --instruction grounding, and use task=grounding or task=custom."


@dataclass(frozen=True)
class _TaskRow:
    name: str
    source: str
    prompt: str
    truth: Any
    details: Mapping[str, Any]

    @property
    def forms(self) -> list[str]:
        """Returns the forms of response that the prompt asks for."""
        return [form for form, mark in ((_TAGS, "<answer>"), (_BOXED, "\\boxed")) if mark in self.prompt]

    @property
    def is_box(self) -> bool:
        return self.source in GROUNDING or instruction_of(self.prompt, self.details) == "grounding"

    @property
    def is_box_as_text(self) -> bool:
        return not self.is_box and self.source not in RULES and seems_box(self.prompt, str(self.truth))

    @property
    def remedy(self) -> str:
        if self.is_box_as_text:
            return _AS_BOXES
        if not self.forms:
            return "Use task=custom, which then grades the whole response."
        if self.is_box or self.forms == [_BOXED]:
            task = "grounding" if self.is_box else "virl39k"
        else:
            task = next((name for name in ("classification", "puzzle") if self.source in SUITES[name]), "geometry")
        return f"Use task={task}, or task=custom, which rewards each row by its own instruction."


def check_data_fits_task(config: DictConfig) -> None:
    """A reward function or a dataset class of the user's own may want anything, and lifts the check."""
    reward, data = config.reward.custom_reward_function, config.data
    if _module(reward.path) != _OUR_REWARDS or _module(data.custom_cls.path) not in ("", _OUR_DATASET):
        return
    if reward.name not in (*_FORMS, CUSTOM):
        return
    in_pixels = (reward.get("reward_kwargs") or {}).get("coordinates", "pixels") == "pixels"
    rewarded = {
        "train_files": chosen(config.algorithm).samples,
        "val_files": config.trainer.test_freq > 0 or config.trainer.val_before_train,
    }
    for key in filter(rewarded.get, rewarded):
        for file in [data[key]] if isinstance(data[key], str) else data[key]:
            _check_file(Path(file), key, data.prompt_key, reward.name, in_pixels)


def _check_file(file: Path, key: str, prompt_key: str, task: str, in_pixels: bool) -> None:
    misfit = f"data.{key} does not fit the reward of task={task}: in {file},"
    rows = boxes_as_text = 0
    warned = False
    for row in _rows(file, prompt_key):
        if fault := _wrong_truth(row, task, in_pixels):
            raise UserError(f"{misfit} row {row.name} {fault}")
        if fault := _wrong_form(row, task):
            if key == "train_files" or not row.forms:
                raise UserError(f"{misfit} row {row.name} {fault}. {row.remedy}")
            if not warned:
                logger.warning("In %s, row %s %s. Its accuracy holds, but not its format score.", file, row.name, fault)
            warned = True
        if rows == boxes_as_text and task != "grounding":
            boxes_as_text += row.is_box_as_text
        rows += 1
    if rows and rows == boxes_as_text:
        raise UserError(
            f"{misfit} every answer seems to be a box, and would be compared as text. {_AS_BOXES} If they are no "
            "boxes, name a reward function of your own."
        )


def _wrong_truth(row: _TaskRow, task: str, in_pixels: bool) -> str | None:
    if task == "grounding":
        if not is_true_box(row.truth):
            remedy = _AS_BOXES if seems_box(row.prompt, str(row.truth)) else row.remedy
            return f"has the answer {str(row.truth)[:60]!r}, which is not [x1, y1, x2, y2]. {remedy}"
        if not in_pixels and not {"width", "height"} <= row.details.keys():
            return f"lacks its image's size, by which a response's box is scaled. {_AS_BOXES}"
    elif row.is_box and task != CUSTOM:
        return f"has a box as its answer, which that reward would compare as text. {row.remedy}"
    elif task == "classification" and row.source not in RULES and not could_be_class(row.truth, row.details):
        return f"has an option or a value as its answer, and not the name of a class. {row.remedy}"
    return None


def _wrong_form(row: _TaskRow, task: str) -> str | None:
    # Only `prepare custom` shows that asking for nothing was a choice. The demo's model writes tags unasked.
    if task == CUSTOM or _FORMS[task] in row.forms or not (row.forms or row.source == CUSTOM):
        return None
    return f"asks for {row.forms[0] if row.forms else 'no form of response'}, and the reward wants {_FORMS[task]}"


def _module(path: str | None) -> str:
    return (path or "").removeprefix("pkg://").replace("/", ".")


def _rows(file: Path, prompt_key: str) -> Iterator[_TaskRow]:
    """It stops at what it cannot read, which the check of the prompts then names."""
    with suppress(OSError, pa.ArrowException, ValueError, LookupError, TypeError, AttributeError):
        for index, row in enumerate(_stored(file, ["data_source", prompt_key, "reward_model", "extra_info"])):
            extra = row.get("extra_info") or {}
            details = extra.get("details") or {}
            yield _TaskRow(
                str(extra.get("id") or index),
                str(row.get("data_source")),
                prompt_text(row[prompt_key]),
                row["reward_model"]["ground_truth"],
                dict(json.loads(details) if isinstance(details, str) else details),
            )


def _stored(file: Path, columns: list[str]) -> Iterator[Mapping[str, Any]]:
    if file.suffix.lower() in JSON_SUFFIXES:
        yield from (record.fields for record in read_records(file))
        return
    with pq.ParquetFile(file) as table:
        for batch in table.iter_batches(1024, columns=[name for name in columns if name in table.schema_arrow.names]):
            yield from batch.to_pylist()
