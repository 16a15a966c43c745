"""The responses to analyse, with their verdicts: sampled now, or read from a file that `eval` wrote."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from verl_pepo.analysis.folder import Journal
from verl_pepo.errors import UserError
from verl_pepo.evaluation.folder import recorded_beside
from verl_pepo.evaluation.grading import graded
from verl_pepo.evaluation.job import Job, Row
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

Progress = Callable[[str, int, int], tqdm]  # the bar of a stage, from the responses that are done and their total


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
        """Returns the prompt, with the tools' description if it had one, and the response."""
        return restored(self.source, self.folder, item.messages) or (item.messages, Sampled(self.token_ids, False))


def sampled(job: Job, tools: Tools, backend: Backend, out: Path, journal: Journal, progress: Progress) -> list[Graded]:
    """A record is a whole batch, so that a resumed command pads and rounds as an unbroken one does."""

    def source(row: Row) -> Response:
        return Response(f"{job.file}, row {row['id']}", row)

    def recorded(row: Row, token_ids: list[int]) -> Graded:
        return Graded(row["id"], row["sample"], token_ids, row["correct"], source(row), out)

    responses = [recorded(*record) for batch in journal.recover() for record in batch]
    job.missing -= {(response.id, response.sample) for response in responses}
    with progress("sampling", len(responses), len(responses) + len(job.missing)) as bar:
        for rows in job.sample(backend, backend.batch_size, out):
            batch = graded(map(source, rows), job.benchmark.dataset, "default")
            records = [(response.row, response.row.get(TOKEN_IDS, [])) for response in batch]
            journal.append(records)
            responses += [recorded(*record) for record in records]
            bar.update(len(records))
    return responses


def saved(file: Path, job: Job) -> list[Graded]:
    """Reads the responses to the job's questions, which it has surveyed. A verdict in the file stands."""
    dataset, end = job.benchmark.dataset, turn_end(job.prompter.processor)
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
        token_ids = _token_ids(response, job.prompter, end) if response.columns.get(TOOL_COLUMN) is None else []
        _check_room(response, token_ids, job.max_length, job.prompter)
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
            for with_tool_use in with_tools[item.id]:
                _check_tool_use(with_tool_use, item, job.prompter)
    return responses


def by_question(responses: Iterable[Graded]) -> defaultdict[str, list[Graded]]:
    groups = defaultdict(list)
    for response in responses:
        groups[response.id].append(response)
    return groups


def check_same_images(file: Path, prompter: Prompter) -> None:
    """Checks the processor against the record that `eval` leaves beside its responses."""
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
    messages, drawn = response.as_seen(item)
    where, processor = response.source.where, prompter.processor
    if not any(drawn.written or ()):
        raise UserError(f"{where}: {TOOL_COLUMN} has no token of the model's. Remove the line.")
    size = max(len(processor.tokenizer), prompter.config.get_text_config().vocab_size)
    turns = response.source.columns[TOOL_COLUMN]["turns"]
    if not all(_spells(list(map(int, turn["token_ids"])), turn.get("text"), prompter, size) for turn in turns):
        raise UserError(
            f"{where}: the token ids in {TOOL_COLUMN} do not spell its text in this model's tokenizer. Give --model "
            "the model that wrote them, or one with its tokenizer."
        )
    visual_ids, wanted = prompter.family.visual_ids(prompter.config), []
    if drawn.images:
        options = blank_media(processor, messages, prompter.processor_kwargs).options
        placeholders = prompter.family.picture_mark(processor) * len(drawn.images)
        wanted = prompter.token_ids(Rendered(placeholders, list(drawn.images), options=options))
    found, needed = (sum(token in visual_ids for token in tokens) for tokens in (drawn.token_ids, wanted))
    if found != needed:
        raise UserError(
            f"{where}: the response has {found} image tokens, and the {len(drawn.images)} image(s) from its tools take "
            f"{needed}. Give the --processor-kwargs that it was sampled with."
        )
    _check_room(response.source, drawn.token_ids, prompter.length(messages), prompter)


def _spells(token_ids: list[Any], text: object, prompter: Prompter, vocabulary_size: int) -> bool:
    """Tells whether saved ids are tokens of this model, and decode to the saved text."""
    are_tokens = all(type(token) is int and 0 <= token < vocabulary_size for token in token_ids)
    return are_tokens and prompter.processor.tokenizer.decode(token_ids, skip_special_tokens=True) == text


def _check_room(response: Response, token_ids: list[int], prompt_length: int, prompter: Prompter) -> None:
    room = prompter.config.get_text_config().max_position_embeddings - prompt_length
    if len(token_ids) > room:
        raise UserError(f"{response.where}: the response has {len(token_ids)} tokens, and {room} fit. Remove the line.")


def _question_id(response: Response, questions: dict[str, dict[str, Any]], data: Path) -> str:
    remedy = "Give --data the file that these responses answer."
    if (name := str(response.required("id"))) not in questions:
        raise UserError(f"{response.where}: {data} has no question with the id {name!r:.80}. {remedy}")
    answer, truth = response.columns.get("answer"), questions[name]["answer"]
    if isinstance(answer, str) and answer.strip() != truth.strip():
        raise UserError(f"{response.where}: the answer is {answer!r:.80}, and in {data} it is {truth!r:.80}. {remedy}")
    return name


def _token_ids(response: Response, prompter: Prompter, end: int) -> list[int]:
    """Returns the saved ids if they spell the text in this tokenizer, and otherwise tokenises the text.

    The text has no special tokens, so the end is put back, and text that looks like one stays text.
    """
    if not isinstance(text := response.required("response"), str):
        raise UserError(
            f"{response.where}: the response is {json.dumps(text):.80}, not text. Correct or remove the line."
        )
    saved, size = response.columns.get(TOKEN_IDS), prompter.config.get_text_config().vocab_size
    if saved and isinstance(saved, list) and _spells(saved, text, prompter, size):
        return saved
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    token_ids = prompter.processor.tokenizer(text, add_special_tokens=False, split_special_tokens=True).input_ids
    return token_ids if token_ids and _flag(response, "truncated") else [*token_ids, end]


def _flag(response: Response, column: str) -> bool | None:
    value = response.columns.get(column)
    if value not in (None, True, False):
        raise UserError(f"{response.where}: {column} is {value!r:.80}. Give true or false, or leave it out.")
    return None if value is None else bool(value)
