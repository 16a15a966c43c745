"""Which column of a user's table serves which purpose."""

import re
from collections.abc import Collection, Mapping, Sequence
from string import ascii_lowercase
from typing import Any

from verl_pepo.data_preprocess.readers.record import SPLIT_WORDS, Record, column_name, is_blank
from verl_pepo.errors import UserError

Named = dict[str, list[str]]  # by purpose, the columns that the user or the dataset has named for it

# A chat's own response outranks these, and is outranked by the other names of an answer.
RESPONSES = (
    "answers",
    "correct_answer",
    "gt_answer",
    "answer_key",
    "answerkey",
    "target",
    "response",
    "output",
    "completion",
    "chosen",
)
BOXES = ("bbox", "bbox_2d", "box", "bboxes", "boxes")
_TIME_NAMES = (
    *("video_{}", "clip_{}", "{}", "{}_time", "{}time", "time_{}", "{}_timestamp"),
    *("{}_s", "{}_sec", "{}_second", "{}_seconds", "{}_ms", "{}_frame"),
)
NAMES = {  # of several columns for one purpose, the first that has a value is read
    "question": (
        "question",
        "problem",
        "prompt",
        "query",
        "messages",
        "conversations",
        "conversation",
        "instruction",
        "input",
    ),
    "answer": ("answer", "ground_truth", "reward_model", "solution", "label", *RESPONSES, "labels", *BOXES),
    "image": (
        "decoded_image",
        "image",
        "images",
        "image_path",
        "picture",
        "file_name",
        "file_names",
        "image_paths",
        "image_url",
        "img",
    ),
    "video": ("video", "videos", "video_path", "video_paths", "video_file", "video_url"),
    "start": tuple(name.format("start") for name in _TIME_NAMES),
    "end": tuple(name.format("end") for name in _TIME_NAMES),
    "options": ("choices", "options", "option", "candidates"),
    "hint": ("hint",),
    "system": ("system", "system_prompt"),
    "id": ("id", "key", "index"),
    "split": ("split",),
}
_MAY_BE_SPLITS = ("subset", "set", "partition", "data_split", "dataset_split")  # if they hold one of those words
_NOTHING = ("[]", "nan", "NaN", "None", "null", "NA", "N/A")  # how a table spells no image, video or list of options
_TAKE_SEVERAL = ("question", "image", "video", "options")
_NUMBERED_IMAGE = re.compile(r"image_?(\d{1,3})|\w+_file_names?")
_NUMBERINGS = [range(27), range(1, 27)]
_OPTION_SERIES = [
    [f"{prefix}{mark}" for mark in marks]
    for prefixes, kinds in (
        ([""], [ascii_lowercase]),
        (["option_", "option", "choice_", "choice"], [ascii_lowercase, *_NUMBERINGS]),
        (["options_", "choices_", "opt_", "opt", "op", "candidate_", "candidate"], [ascii_lowercase, *_NUMBERINGS]),
        (["a", "a_"], _NUMBERINGS),
        (["answer_", "answer", "ans_", "ans"], [ascii_lowercase, range(27)]),  # from 1, they are annotators' answers
    )
    for prefix in prefixes
    for marks in kinds
]


def named_columns(flags: Sequence[str]) -> Named:
    named: Named = {}
    for flag in flags:
        purpose, equals, name = flag.partition("=")
        if not equals or (purpose := purpose.strip().lower()) not in NAMES:
            raise UserError(f"--column {flag} is not PURPOSE=NAME. The purposes are {', '.join(NAMES)}.")
        named[purpose] = [*named.get(purpose, []), *([column_name(name)] if name.strip() else [])]
        if len(named[purpose]) > 1 and purpose not in _TAKE_SEVERAL:
            raise UserError(f"--column names two columns for the {purpose}. Keep one.")
    return named


def header_names(named: Named) -> list[str]:
    """Those by which a table's rows are told from whatever else its file holds."""
    groups = (*named.values(), *(NAMES[purpose] for purpose in ("image", "video", "question", "answer")))
    return list(dict.fromkeys(name for names in groups for name in names))


class Cells:
    """A record's cells by their purpose. It remembers which were taken, so that the rest can be reported."""

    def __init__(self, record: Record, named: Mapping[str, list[str]], filled: Collection[str] = ()) -> None:
        """`filled` are the columns that have a value in some row of the table."""
        self.record, self.named, self._filled = record, named, filled
        self._taken: set[str] = set()

    def names(self, purpose: str, without: Collection[str] = ()) -> list[str]:
        """The columns to read in this row, of which most purposes have one at most."""
        if purpose in self.named:
            return self.named[purpose]
        fields = self.record.fields
        if purpose in ("video", "start", "end"):
            without = [*without, *(name for names in self.named.values() for name in names)]
        elif purpose == "image" and (videos := self.named.get("video")):
            without = [*without, *videos]
            fields = {name: value for name, value in fields.items() if name not in videos}
        present = [name for name in NAMES[purpose] if name in self.record and name not in without]
        # A gap among the questions or answers is a fault, which another column must not cover up.
        gaps = self._filled if purpose in ("question", "answer") else ()
        found = [name for name in present if name in gaps or not is_empty(fields[name], purpose)][:1]
        if purpose == "question" and found == ["instruction"]:
            return ["instruction", "input"]
        if purpose == "image" and found in ([], ["file_name"]):
            numbered = {name: int(match[1] or 0) for name in fields if (match := _NUMBERED_IMAGE.fullmatch(name))}
            return [*found, *sorted(numbered, key=numbered.__getitem__)]
        if purpose == "options" and not found:
            series = next((names for names in _OPTION_SERIES if names[0] in fields and names[1] in fields), [])
            return series[: next((index for index, name in enumerate(series) if name not in fields), None)]
        if purpose == "split" and not found:
            return [name for name in _MAY_BE_SPLITS if str(fields.get(name)).strip().lower() in SPLIT_WORDS][:1]
        return found

    def values(self, purpose: str) -> list[Any]:
        return [self.take(name) for name in self.names(purpose)]

    def value(self, purpose: str) -> Any:
        return next(iter(self.values(purpose)), None)

    def take(self, name: str) -> Any:
        self._taken.add(name)
        return self.record.fields.get(name)

    def untaken(self) -> list[str]:
        return [name for name in self.record.fields if name in self.record and name not in self._taken]

    def missing(self, purpose: str, remedy: str = "") -> UserError:
        if self.record.fields.keys() & self.named.get(purpose, set(NAMES[purpose]) - set(BOXES)):
            return UserError(f"the {purpose} is empty. Fill it in.")
        return UserError(
            f"there is no column '{purpose}', only {', '.join(self.record.fields) or 'none'}. Name the one that holds "
            f"it with --column {purpose}=NAME{remedy}."
        )


def is_empty(value: Any, purpose: str) -> bool:
    return is_blank(value) or (purpose in ("image", "video", "options", "start", "end") and value in _NOTHING)
