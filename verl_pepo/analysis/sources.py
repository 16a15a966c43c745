"""The replies to analyse, with their verdicts: sampled now, or read from a file that `eval` wrote."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from verl_pepo.analysis.folder import Journal
from verl_pepo.errors import UserError
from verl_pepo.evaluation.folder import RECORD, read_record
from verl_pepo.evaluation.grading import graded
from verl_pepo.evaluation.job import Job
from verl_pepo.evaluation.questions import read_items
from verl_pepo.evaluation.replies import Reply, read_replies
from verl_pepo.models.chat import turn_end
from verl_pepo.sampling.transformers import Backend

Progress = Callable[[str, int, int], Any]  # the bar of a stage, from the replies that are done and their total


@dataclass(frozen=True)
class Graded:
    id: str  # of the question
    sample: int
    token_ids: list[int]
    correct: bool
    source: Reply


def sampled(job: Job, backend: Backend, journal: Journal, progress: Progress) -> list[Graded]:
    """A record is a whole batch, so that a resumed command pads and rounds as an unbroken one does."""
    replies = [_from_record(record, job) for batch in journal.recover() for record in batch]
    job.missing -= {(reply.id, reply.sample) for reply in replies}
    pending = job.requests()
    with progress("sampling", len(replies), len(replies) + len(job.missing)) as bar:
        while batch := list(islice(pending, backend.batch_size)):
            rows, requests = zip(*batch, strict=True)
            records = []
            for row, drawn in zip(rows, backend.sample(requests, job.protocol), strict=True):
                reply = Reply(f"{job.file}, row {row['id']}", job.completed(row, drawn))
                (reply,) = graded([reply], job.benchmark.dataset, "default")
                records.append({"row": reply.row, "token_ids": drawn.token_ids})
            journal.append(records)
            replies += [_from_record(record, job) for record in records]
            bar.update(len(records))
    return replies


def _from_record(record: dict[str, Any], job: Job) -> Graded:
    row = record["row"]
    source = Reply(f"{job.file}, row {row['id']}", row)
    return Graded(row["id"], row["sample"], record["token_ids"], row["correct"], source)


def saved(file: Path, job: Job) -> list[Graded]:
    """Those to the job's questions, which it has surveyed. A verdict in the file stands."""
    dataset, tokenizer = job.benchmark.dataset, job.prompter.processor.tokenizer
    end = turn_end(job.prompter.processor)
    room = job.prompter.config.get_text_config().max_position_embeddings - job.max_length
    questions = {item.id: item.details | {"answer": item.answer} for item in read_items(job.file, dataset)}
    counts: Counter[str] = Counter()
    replies = []
    for reply in read_replies(file):
        name = _question_id(reply, questions, job.file)
        if name not in job.ids:
            continue
        if len(token_ids := _token_ids(reply, tokenizer, end)) > room:
            raise UserError(f"{reply.where}: the reply has {len(token_ids)} tokens, and {room} fit. Remove the line.")
        if (correct := _flag(reply, "correct")) is None:
            row = questions[name] | {key: value for key, value in reply.columns.items() if value is not None}
            correct = graded([Reply(reply.where, row)], dataset, "default")[0].row["correct"]
        replies.append(Graded(name, counts[name], token_ids, correct, reply))
        counts[name] += 1
    if not replies:
        scope = f"the first {job.limit} question(s) of " if job.limit else ""
        raise UserError(f"{file} has no reply to {scope}{job.file}. Give the file that `eval` wrote for these rows.")
    return replies


def check_same_pictures(file: Path, processor_kwargs: dict[str, Any]) -> None:
    """Against the record that `eval` leaves beside its replies."""
    if (file.parent / RECORD).is_file():
        match read_record(file.parent)["benchmarks"].get(file.stem):
            case {"settings": {"processor_kwargs": theirs}} if theirs != processor_kwargs:
                raise UserError(
                    f"{file} was sampled with other processor options than this model's, so the pictures would "
                    f"differ. Add --processor-kwargs '{json.dumps(theirs)}', or the options that you want."
                )


def _question_id(reply: Reply, questions: dict[str, dict[str, Any]], data: Path) -> str:
    remedy = "Give --data the file that these replies answer."
    if (name := str(reply.required("id"))) not in questions:
        raise UserError(f"{reply.where}: {data} has no question with the id {name!r:.80}. {remedy}")
    answer, truth = reply.columns.get("answer"), questions[name]["answer"]
    if isinstance(answer, str) and answer.strip() != truth.strip():
        raise UserError(f"{reply.where}: the answer is {answer!r:.80}, and in {data} it is {truth!r:.80}. {remedy}")
    return name


def _token_ids(reply: Reply, tokenizer: Any, end: int) -> list[int]:
    """`eval` saves no special tokens, so the end is put back, and text that looks like one stays text."""
    if not isinstance(text := reply.required("response"), str):
        raise UserError(f"{reply.where}: the response is {json.dumps(text):.80}, not text. Correct or remove the line.")
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    token_ids = tokenizer(text, add_special_tokens=False, split_special_tokens=True).input_ids
    return token_ids if token_ids and _flag(reply, "truncated") else [*token_ids, end]


def _flag(reply: Reply, column: str) -> bool | None:
    value = reply.columns.get(column)
    if value not in (None, True, False):
        raise UserError(f"{reply.where}: {column} is {value!r:.80}. Give true or false, or leave it out.")
    return None if value is None else bool(value)
