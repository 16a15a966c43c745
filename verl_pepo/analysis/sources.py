"""The responses to analyse, with their verdicts: sampled now, or read from a file that `eval` wrote."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from verl_pepo.analysis.folder import Journal
from verl_pepo.errors import UserError
from verl_pepo.evaluation.folder import recorded_beside
from verl_pepo.evaluation.grading import graded
from verl_pepo.evaluation.job import Job
from verl_pepo.evaluation.provenance import image_probe
from verl_pepo.evaluation.questions import Item, read_items
from verl_pepo.evaluation.responses import QUESTION_DIGEST, TOKEN_IDS, Response, read_responses
from verl_pepo.evaluation.tools import COLUMN as TOOL_COLUMN
from verl_pepo.evaluation.tools import Tools, restored
from verl_pepo.models.chat import turn_end
from verl_pepo.models.prompts import blank_media
from verl_pepo.sampling import Rendered, Sampled
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.sampling.transformers import Backend

Progress = Callable[[str, int, int], Any]  # the bar of a stage, from the responses that are done and their total


@dataclass(frozen=True)
class Graded:
    id: str  # of the question
    sample: int
    token_ids: list[int]  # empty with tools, where the row has them
    correct: bool
    source: Response
    folder: Path  # where the tools' images are, which are read only when they are needed

    @property
    def has_tools(self) -> bool:
        return self.source.columns.get(TOOL_COLUMN) is not None

    def as_seen(self, item: Item) -> tuple[list[dict], Sampled]:
        """The prompt, with the tools' description if it had one, and the response."""
        return restored(self.source, self.folder, item.messages) or (item.messages, Sampled(self.token_ids, False))


def sampled(job: Job, tools: Tools, backend: Backend, out: Path, journal: Journal, progress: Progress) -> list[Graded]:
    """A record is a whole batch, so that a resumed command pads and rounds as an unbroken one does."""

    def recorded(row: dict[str, Any], token_ids: list[int]) -> Graded:
        source = Response(f"{job.file}, row {row['id']}", row)
        return Graded(row["id"], row["sample"], token_ids, row["correct"], source, out)

    responses = [recorded(*record) for batch in journal.recover() for record in batch]
    job.missing -= {(response.id, response.sample) for response in responses}
    pending = job.requests()
    with progress("sampling", len(responses), len(responses) + len(job.missing)) as bar:
        while batch := list(islice(pending, backend.batch_size)):
            rows, requests, messages = zip(*batch, strict=True)
            records = []
            for row, drawn in zip(rows, tools.sample(backend, requests, messages, job.protocol), strict=True):
                response = Response(
                    f"{job.file}, row {row['id']}", job.completed(row, drawn) | tools.columns(drawn, out)
                )
                (response,) = graded([response], job.benchmark.dataset, "default")
                records.append((response.row, [] if TOOL_COLUMN in response.row else drawn.token_ids))
            journal.append(records)
            responses += [recorded(*record) for record in records]
            bar.update(len(records))
    return responses


def saved(file: Path, job: Job) -> list[Graded]:
    """Those to the job's questions, which it has surveyed. A verdict in the file stands."""
    dataset, tokenizer = job.benchmark.dataset, job.prompter.processor.tokenizer
    end, size = turn_end(job.prompter.processor), job.prompter.config.get_text_config().vocab_size
    room = job.prompter.config.get_text_config().max_position_embeddings - job.max_length
    questions = {item.id: item.details | {"answer": item.answer} for item in read_items(job.file, dataset)}
    counts: Counter[str] = Counter()
    responses = []
    for response in read_responses(file):
        name = _question_id(response, questions, job.file)
        if name not in job.ids:
            continue
        if response.columns.get(QUESTION_DIGEST) not in (None, job.question_columns[name][QUESTION_DIGEST]):
            raise UserError(
                f"{response.where}: the response answers another image or prompt than id {name} of {job.file}. Give "
                "--data the file that these responses answer."
            )
        token_ids = _token_ids(response, tokenizer, end, size) if response.columns.get(TOOL_COLUMN) is None else []
        if len(token_ids) > room:
            raise UserError(
                f"{response.where}: the response has {len(token_ids)} tokens, and {room} fit. Remove the line."
            )
        if (correct := _flag(response, "correct")) is None:
            row = questions[name] | {key: value for key, value in response.columns.items() if value is not None}
            correct = graded([Response(response.where, row)], dataset, "default")[0].row["correct"]
        responses.append(Graded(name, counts[name], token_ids, correct, response, file.parent))
        counts[name] += 1
    if not responses:
        scope = f"the first {job.limit} question(s) of " if job.limit else ""
        raise UserError(f"{file} has no response to {scope}{job.file}. Give the file that `eval` wrote for these rows.")
    if with_tools := by_question(response for response in responses if response.has_tools):
        for item in read_items(job.file, dataset, job.limit):
            for own in with_tools[item.id]:
                _check_tool_use(own, item, job.prompter)
    return responses


def by_question(responses: Iterable[Graded]) -> defaultdict[str, list[Graded]]:
    groups = defaultdict(list)
    for response in responses:
        groups[response.id].append(response)
    return groups


def check_same_images(file: Path, prompter: Prompter) -> None:
    """Against the record that `eval` leaves beside its responses."""
    if not (recorded := recorded_beside(file)):
        return
    origin, probe = recorded
    if (theirs := origin.settings.get("processor_kwargs")) != prompter.processor_kwargs:
        raise UserError(
            f"{file} was sampled with other processor options than this model's, so the images would "
            f"differ. Add --processor-kwargs '{json.dumps(theirs)}', or the options that you want."
        )
    if probe and probe != image_probe(prompter):
        raise UserError(
            f"{file} was sampled by a model whose processor shows images otherwise. Give that model, or add the "
            "--processor-kwargs that you want, which may be '{}'."
        )


def _check_tool_use(response: Graded, item: Item, prompter: Prompter) -> None:
    """Such a response is saved as token ids, which mean nothing under another tokenizer or at other sizes of image."""
    (messages, drawn), where, processor = response.as_seen(item), response.source.where, prompter.processor
    if not any(drawn.written or ()):
        raise UserError(f"{where}: {TOOL_COLUMN} has no token of the model's. Remove the line.")
    size = max(len(processor.tokenizer), prompter.config.get_text_config().vocab_size)
    if not all(0 <= token < size for token in drawn.token_ids) or any(
        processor.tokenizer.decode(list(map(int, turn["token_ids"])), skip_special_tokens=True) != turn.get("text")
        for turn in response.source.columns[TOOL_COLUMN]["turns"]
    ):
        raise UserError(
            f"{where}: the token ids in {TOOL_COLUMN} do not spell its text in this model's tokenizer. Give --model "
            "the model that wrote them, or one with its tokenizer."
        )
    visual_ids, wanted = prompter.family.visual_ids(prompter.config), []
    if drawn.images:
        options = blank_media(processor, messages, prompter.processor_kwargs).options
        marks = prompter.family.picture_mark(processor) * len(drawn.images)
        wanted = prompter.token_ids(Rendered(marks, list(drawn.images), options=options))
    found, needed = (sum(token in visual_ids for token in tokens) for tokens in (drawn.token_ids, wanted))
    if found != needed:
        raise UserError(
            f"{where}: the response has {found} image tokens, and the {len(drawn.images)} image(s) from its tools take "
            f"{needed}. Give the --processor-kwargs that it was sampled with."
        )
    room = prompter.config.get_text_config().max_position_embeddings - prompter.length(messages)
    if len(drawn.token_ids) > room:
        raise UserError(f"{where}: the response has {len(drawn.token_ids)} tokens, and {room} fit. Remove the line.")


def _question_id(response: Response, questions: dict[str, dict[str, Any]], data: Path) -> str:
    remedy = "Give --data the file that these responses answer."
    if (name := str(response.required("id"))) not in questions:
        raise UserError(f"{response.where}: {data} has no question with the id {name!r:.80}. {remedy}")
    answer, truth = response.columns.get("answer"), questions[name]["answer"]
    if isinstance(answer, str) and answer.strip() != truth.strip():
        raise UserError(f"{response.where}: the answer is {answer!r:.80}, and in {data} it is {truth!r:.80}. {remedy}")
    return name


def _token_ids(response: Response, tokenizer: Any, end: int, size: int) -> list[int]:
    """Returns the saved ids if they spell the text in this tokenizer, and otherwise tokenises the text.

    The text has no special tokens, so the end is put back, and text that looks like one stays text.
    """
    if not isinstance(text := response.required("response"), str):
        raise UserError(
            f"{response.where}: the response is {json.dumps(text):.80}, not text. Correct or remove the line."
        )
    saved = response.columns.get(TOKEN_IDS)
    are_ids = isinstance(saved, list) and all(type(token) is int and 0 <= token < size for token in saved)
    if saved and are_ids and tokenizer.decode(saved, skip_special_tokens=True) == text:
        return saved
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    token_ids = tokenizer(text, add_special_tokens=False, split_special_tokens=True).input_ids
    return token_ids if token_ids and _flag(response, "truncated") else [*token_ids, end]


def _flag(response: Response, column: str) -> bool | None:
    value = response.columns.get(column)
    if value not in (None, True, False):
        raise UserError(f"{response.where}: {column} is {value!r:.80}. Give true or false, or leave it out.")
    return None if value is None else bool(value)
