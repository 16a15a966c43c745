"""One benchmark of an evaluation: which responses it lacks, and the rows that they become."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from verl_pepo.errors import UserError
from verl_pepo.evaluation.benchmarks import CUSTOM, Benchmark, asks_for_box
from verl_pepo.evaluation.grading import graded
from verl_pepo.evaluation.questions import Item, read_items
from verl_pepo.evaluation.responses import IMAGE_TOKENS, MEDIA_DIGEST, QUESTION_DIGEST, TOKEN_IDS, VERSION, Response
from verl_pepo.evaluation.tools import Tools, graded_text, seed_from
from verl_pepo.rewards.tasks import CLASS_NAME, GRADED_AS, could_be_class, is_true_box
from verl_pepo.sampling import Protocol, Request, Sampled
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.terminal_text import inform

if TYPE_CHECKING:
    from verl_pepo.evaluation.tools import Backend

Row = dict[str, Any]


@dataclass
class Job:
    benchmark: Benchmark
    protocol: Protocol
    file: Path
    prompter: Prompter
    seed: int
    limit: int | None
    tools: Tools
    question_columns: dict[str, Row] = field(default_factory=dict)  # by id: how a question is known by its content
    missing: set[tuple[str, int]] = field(default_factory=set)  # question id and sample number
    max_length: int = 0
    max_images: int = 0
    max_videos: int = 0

    @property
    def ids(self) -> Collection[str]:
        """The ids of the surveyed questions."""
        return self.question_columns.keys()

    def survey(self, saved: list[Response]) -> None:
        """Goes through the questions once, so that a bad one stops the run before the model is loaded."""
        done = {(response.required("id"), response.required("sample")) for response in saved}
        for item in self._items():
            digest, media_digest = item.digests()
            self.question_columns[item.id] = {QUESTION_DIGEST: digest, MEDIA_DIGEST: media_digest}
            if wanted := {(item.id, sample) for sample in range(self.protocol.samples)} - done:
                self.missing |= wanted
                self._check(item)

    def sample(self, backend: "Backend", batch_size: int, folder: Path) -> Iterator[list[Row]]:
        """Samples the missing responses, and yields each batch's rows. The tools' images are saved in `folder`."""
        pending = self.requests()
        while batch := list(islice(pending, batch_size)):
            rows, requests, messages = zip(*batch, strict=True)
            responses = self.tools.sample(backend, requests, messages, self.protocol)
            yield [row | self._columns(response, folder) for row, response in zip(rows, responses, strict=True)]

    def requests(self) -> Iterator[tuple[Row, Request, list[dict]]]:
        """Yields each missing response's row so far, its request to the backend, and its question's messages."""
        for item in self._items():
            if samples := [sample for sample in range(self.protocol.samples) if (item.id, sample) in self.missing]:
                prompt = self.prompter.render(self.tools.told(item.messages))
                row = self._row(item) | self.question_columns[item.id] | {IMAGE_TOKENS: self.image_tokens(item)}
                for sample in samples:
                    # The seed follows the question, so a resumed run draws what an unbroken one would have.
                    seed = seed_from(self.seed, self.benchmark.name, item.id, sample)
                    yield row | {"sample": sample}, Request(prompt, seed), item.messages

    def _columns(self, response: Sampled, folder: Path) -> Row:
        text = graded_text(self.prompter.processor.tokenizer, response)
        columns = {"response": text, "tokens": len(response.token_ids), "truncated": response.truncated}
        if response.written is None:
            return columns | {TOKEN_IDS: response.token_ids}
        return columns | self.tools.columns(response, folder)  # in which each turn has its token ids

    def image_tokens(self, item: Item) -> int:
        """Returns the tokens that the question's images and videos take in a prompt of their own."""
        if not (media := [*item.images, *item.videos]):
            return 0
        text = [{"type": "text", "text": "?"}]
        with_media, without = ([{"role": "user", "content": content}] for content in ([*media, *text], text))
        return self.prompter.length(with_media) - self.prompter.length(without)

    def _items(self) -> Iterator[Item]:
        return read_items(self.file, self.benchmark.dataset, self.limit)

    def _row(self, item: Item) -> Row:
        row = item.details | VERSION | {"id": item.id, "answer": item.answer}
        if self.benchmark.dataset == CUSTOM and GRADED_AS not in row:
            row |= self._as_trained(item)
        if asks_for_box(self.benchmark.dataset, row):
            row["box_scale"] = list(self.prompter.coordinates.scale(item.details))
        return row

    def _as_trained(self, item: Item) -> Row:
        """Gives a row that does not say how it is graded the grader of the run's task, if that can grade it."""
        task = self.prompter.model.run_setting("reward.custom_reward_function.name")
        if task == "classification" and could_be_class(item.answer, item.details):
            return {GRADED_AS: CLASS_NAME}
        return {"instruction": "grounding"} if task == "grounding" and is_true_box(item.answer) else {}

    def _check(self, item: Item) -> None:
        where = f"{self.file}, row {item.id}"
        try:
            length, row = self.prompter.length(self.tools.told(item.messages)), self._row(item)
            images, videos = self.prompter.counts(item.messages)
        except UserError as error:
            raise UserError(f"{where}: {error}") from None
        except (ValueError, TypeError, LookupError) as error:
            remedy = "Check it and --processor-kwargs."
            raise UserError(f"{where} cannot be shown to the model. {remedy} ({error})") from None
        graded([Response(where, row | {"response": ""})], self.benchmark.dataset, "default")
        context = self.prompter.config.get_text_config().max_position_embeddings
        if length + self.protocol.max_tokens > context:
            raise UserError(
                f"{where}: a prompt of {length} tokens and a response of {self.protocol.max_tokens} do not fit the "
                f"model's {context}. Shrink the images with --processor-kwargs, or lower --max-tokens."
            )
        self.max_length = max(self.max_length, length + self.protocol.max_tokens)
        self.max_videos = max(self.max_videos, videos)
        self.max_images = max(self.max_images, images + self.tools.max_images)


def progress_bar(stage: str, done: int, total: int, *, quiet: bool = False) -> tqdm:
    if done and not quiet:
        inform(f"{stage}: resuming after {done} of {total} responses")
    return tqdm(desc=stage, initial=done, total=total, unit=" responses", mininterval=1, disable=quiet)
