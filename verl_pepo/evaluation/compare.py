"""`verl-pepo compare`: two runs on the same questions, with a paired interval for their difference."""

import sys
from pathlib import Path

from verl_pepo.errors import UserError
from verl_pepo.evaluation.folder import RECORD, differences, read_record, replies_file
from verl_pepo.evaluation.intervals import Estimate, accuracies, tally
from verl_pepo.evaluation.replies import Reply, read_replies
from verl_pepo.evaluation.tables import comparison_table

_PROTOCOL = ("samples", "temperature", "max_tokens", "processor_kwargs", "tools")


def compare(baseline: Path, other: Path) -> None:
    """Two folders of `eval`, or two files of graded replies."""
    if baseline.is_dir() != other.is_dir():
        raise UserError(f"Only one of {baseline} and {other} is a folder. Give two folders of `eval`, or two files.")
    files = _shared_files(baseline, other) if baseline.is_dir() else {other.stem: (baseline, other)}
    print(comparison_table({name: _paired(name, *pair) for name, pair in files.items()}))


def _shared_files(*folders: Path) -> dict[str, tuple[Path, Path]]:
    for folder in folders:
        if not (folder / RECORD).is_file():
            raise UserError(f"{folder} has no {RECORD}. Give a folder that `verl-pepo eval` wrote.")
    first, second = (read_record(folder)["benchmarks"] for folder in folders)
    if not (shared := [name for name in first if name in second]):
        raise UserError(f"{folders[0]} and {folders[1]} share no benchmark. Run `verl-pepo eval` on the same ones.")
    if unshared := first.keys() ^ second.keys():
        print(f"Left out, as only one run has them: {', '.join(sorted(unshared))}.", file=sys.stderr)
    for name in shared:
        old, new = ({key: run[name]["settings"].get(key) for key in _PROTOCOL} for run in (first, second))
        if changes := differences(old, new):
            print(f"The runs differ in how they sampled {name}: {changes}.", file=sys.stderr)
    return {name: (replies_file(folders[0], name), replies_file(folders[1], name)) for name in shared}


def _paired(name: str, *files: Path) -> list[Estimate]:
    runs = [_graded_replies(file) for file in files]
    rules = {str(reply.columns["rule"]) for run in runs for reply in run if reply.columns.get("rule")}
    if len(rules) > 1:
        raise UserError(f"{files[0]} and {files[1]} were graded by different rules. Grade both under one --rule.")
    first, second = map(tally, runs)
    if unshared := first.keys() ^ second.keys():
        raise UserError(
            f"{files[0]} and {files[1]} do not hold the same questions: {len(unshared)} are in only one or have "
            f"another answer, such as id {min(unshared)[0]}. Evaluate both on the same data, with the same --limit."
        )
    return accuracies(name, first, second)


def _graded_replies(file: Path) -> list[Reply]:
    if not (replies := read_replies(file)):
        raise UserError(f"{file} is empty. Finish its `verl-pepo eval`.")
    for reply in replies:
        if reply.columns.get("correct") not in (True, False):
            raise UserError(
                f"{reply.where}: the response has no verdict. Finish its `verl-pepo eval`, or run `verl-pepo score`."
            )
    return replies
