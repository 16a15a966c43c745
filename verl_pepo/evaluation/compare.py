"""`verl-pepo compare`: two runs on the same questions, with a paired interval for their difference."""

from pathlib import Path
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.evaluation.folder import RECORD, read_record, recorded_beside, responses_file
from verl_pepo.evaluation.intervals import Estimate, accuracies, question_of, tally
from verl_pepo.evaluation.responses import IMAGE_TOKENS, QUESTION_DIGEST, Response, read_responses
from verl_pepo.evaluation.tables import comparison_table
from verl_pepo.origin import Origin, listed
from verl_pepo.terminal_text import inform

_PROTOCOL = ("samples", "temperature", "max_tokens", "tools", "tool files", "template_kwargs", "vllm_kwargs")
_PROBE = "the processed probe image"


class _Side:
    """One model's graded responses to a benchmark, with whatever is known of how they were sampled."""

    origin: Origin | None
    image_probe: dict[str, Any] | None

    def __init__(self, file: Path) -> None:
        self.file, self.responses = file, _graded_responses(file)
        self.origin, self.image_probe = recorded_beside(file) or (None, None)

    def column(self, name: str) -> dict[tuple[str, str], object]:
        """Returns the column's value for each question that has one."""
        values = {question_of(row, number): row.columns.get(name) for number, row in enumerate(self.responses, 1)}
        return {question: value for question, value in values.items() if value is not None}


def compare(baseline: Path, other: Path, allow_differences: bool = False) -> None:
    """Compares two folders of `eval`, or two files of graded responses."""
    if baseline.is_dir() != other.is_dir():
        raise UserError(f"Only one of {baseline} and {other} is a folder. Give two folders of `eval`, or two files.")
    files = _shared_files(baseline, other) if baseline.is_dir() else {other.stem: (baseline, other)}
    pairs = {name: _paired(name, _Side(old), _Side(new), allow_differences) for name, (old, new) in files.items()}
    print(comparison_table(pairs))


def _shared_files(*folders: Path) -> dict[str, tuple[Path, Path]]:
    for folder in folders:
        if not (folder / RECORD).is_file():
            raise UserError(f"{folder} has no {RECORD}. Give a folder that `verl-pepo eval` wrote.")
    first, second = (read_record(folder)["benchmarks"] for folder in folders)
    if not (shared := [name for name in first if name in second]):
        raise UserError(f"{folders[0]} and {folders[1]} share no benchmark. Run `verl-pepo eval` on the same ones.")
    if unshared := first.keys() ^ second.keys():
        inform(f"Left out, as only one run has them: {', '.join(sorted(unshared))}.")
    return {name: (responses_file(folders[0], name), responses_file(folders[1], name)) for name in shared}


def _paired(name: str, old: _Side, new: _Side, allow_differences: bool) -> list[Estimate]:
    both = f"{old.file} and {new.file}"
    if len({*map(str, old.column("rule").values()), *map(str, new.column("rule").values())} - {""}) > 1:
        raise UserError(f"{both} were graded by different rules. Grade both under one --rule.")
    first, second = tally(old.responses), tally(new.responses)
    if unshared := first.keys() ^ second.keys():
        raise UserError(
            f"{both} do not hold the same questions: {len(unshared)} are in only one or have "
            f"another answer, such as id {min(unshared)[0]}. Evaluate both on the same data, with the same --limit."
        )
    for fault, evidence, remedy in (
        ("answer different images or prompts under the same ids", _other_questions(old, new), "on the same data"),
        ("saw images differently", _other_view(old, new), "with the same --processor-kwargs"),
    ):
        if evidence and not allow_differences:
            raise UserError(
                f"{both} {fault} ({evidence}). Evaluate both {remedy}, or add --allow-differences if that is what "
                "you want to measure."
            )
        if evidence:
            inform(f"{both} {fault} ({evidence}).")
    if old.origin and new.origin and (changes := _changes(old.origin, new.origin, *_PROTOCOL)):
        inform(f"The runs differ in how they sampled {name}: {changes}.")
    return accuracies(name, first, second)


def _other_questions(old: _Side, new: _Side) -> str:
    """Responses of earlier releases have no digests, so their data files must be the same."""
    before, now = old.column(QUESTION_DIGEST), new.column(QUESTION_DIGEST)
    if other := [question for question in before if before[question] != now.get(question, before[question])]:
        return f"{len(other)} question(s), such as id {other[0][0]}"
    if old.origin and new.origin and not (before and now):
        return _changes(old.origin, new.origin, "data")
    return ""


def _other_view(old: _Side, new: _Side) -> str:
    """Evaluations of earlier releases have no probe, so their processor options must be the same."""
    before, now = old.column(IMAGE_TOKENS), new.column(IMAGE_TOKENS)
    for question in sorted(before.keys() & now.keys()):
        if before[question] != now[question]:
            return f"those of id {question[0]} took {before[question]} and {now[question]} tokens"
    if before and not any(before.values()):
        return ""
    if old.image_probe and new.image_probe:
        return _changes(Origin({_PROBE: old.image_probe}), Origin({_PROBE: new.image_probe}), _PROBE)
    return _changes(old.origin, new.origin, "processor_kwargs") if old.origin and new.origin else ""


def _changes(old: Origin, new: Origin, *names: str) -> str:
    return listed(new.only(*names).changes_since(old.only(*names)))


def _graded_responses(file: Path) -> list[Response]:
    if not (responses := read_responses(file)):
        raise UserError(f"{file} is empty. Finish its `verl-pepo eval`.")
    for response in responses:
        if response.columns.get("correct") not in (True, False):
            raise UserError(
                f"{response.where}: the response has no verdict. Finish its `verl-pepo eval`, or run `verl-pepo score`."
            )
    return responses
