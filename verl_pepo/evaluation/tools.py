"""Sampling with tools for `eval` and `analyze`, and how such a response is saved."""

import hashlib
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from io import BytesIO
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from PIL import Image

from verl_pepo.checkpoints.model import Model
from verl_pepo.errors import UserError
from verl_pepo.evaluation.responses import Response
from verl_pepo.sampling import Protocol, Request, Sampled
from verl_pepo.sampling.prompts import Prompter
from verl_pepo.storage import write_atomically
from verl_pepo.tools.conversation import Conversation, Template, answer_start
from verl_pepo.tools.functions import BUILT_IN, file_of
from verl_pepo.tools.toolbox import Limits, Toolbox, described, sources_in

if TYPE_CHECKING:
    from verl_pepo.sampling import transformers, vllm

    Backend = transformers.Backend | vllm.Backend

COLUMN = "tool_use"
_IMAGES = "tool_images"  # a folder beside the responses
_OFF = "none"


class Tools:
    """The tools that a model is sampled with, which may be none."""

    def __init__(self, prompter: Prompter, toolbox: Toolbox | None = None) -> None:
        self._prompter, self.toolbox = prompter, toolbox
        self.counts: Counter[str] = Counter()  # of calls, faults and limits, in all that has been sampled
        if toolbox:
            self._template = Template(prompter.processor, prompter.template_kwargs)
            self._template.check(toolbox.description)

    @classmethod
    def chosen(cls, prompter: Prompter, named: Sequence[str] | None = None) -> Self:
        """`named` is what --tools was given. Without it they are the run's, and the limits are always the run's."""
        model = prompter.model
        if named and _OFF in named and len(named) > 1:
            raise UserError(f"--tools {_OFF} cannot be joined with a tool. Give one or the other.")
        sources = [name for name in named if name != _OFF] if named else _of_the_run(model)
        limits = Limits.read(model.run_setting) if model.run_setting("tools") else Limits()
        return cls(prompter, Toolbox(sources, limits) if sources else None)

    @property
    def max_images(self) -> int:
        """Returns the most images that come back in one response."""
        return self.toolbox.limits.images if self.toolbox else 0

    def settings(self) -> dict[str, Any] | None:
        """Returns whatever a response depends on, besides the user's files."""
        if not (toolbox := self.toolbox):
            return None
        limits = {name: value for name, value in asdict(toolbox.limits).items() if name != "processes"}
        return {"names": toolbox.names, **limits}

    def told(self, messages: list[dict]) -> list[dict]:
        """Returns the prompt to measure and to render."""
        return described(messages, self.toolbox.description) if self.toolbox else messages

    def sample(
        self, backend: "Backend", requests: Sequence[Request], messages: Sequence[list[dict]], protocol: Protocol
    ) -> list[Sampled]:
        """`messages` has each request's own. All the responses that go on take their next turn in one batch."""
        if not (toolbox := self.toolbox):
            return backend.sample(requests, protocol)
        prompter = self._prompter
        prompts = {id(request.prompt): request.prompt for request in requests}
        tokens = {key: prompter.token_ids(prompt) for key, prompt in prompts.items()}
        talks = [
            Conversation(toolbox, self._template, question, protocol.max_tokens, prompter.options_for(request.prompt))
            for request, question in zip(requests, messages, strict=True)
        ]
        cut = [False] * len(talks)
        asked = dict(enumerate(requests))
        while asked:
            calling = []
            for row, turn in zip(asked, backend.sample(list(asked.values()), protocol), strict=True):
                cut[row] = turn.truncated
                if talks[row].add_turn(turn.token_ids):
                    calling.append(row)
            answered = toolbox.threads.map(Conversation.answer_calls, [talks[row] for row in calling])
            asked = {
                row: _next_turn(requests[row], tokens[id(requests[row].prompt)], talks[row])
                for row, goes_on in zip(calling, answered, strict=True)
                if goes_on
            }
        for talk in talks:
            self.counts += talk.counts
        return [
            Sampled(talk.token_ids, is_cut or talk.out_of_room, talk.written, talk.images)
            for talk, is_cut in zip(talks, cut, strict=True)
        ]

    def columns(self, response: Sampled, folder: Path) -> dict[str, Any]:
        """Returns the columns that tools add to a row, and writes the images that came back into `folder`."""
        if response.written is None or not self.toolbox:
            return {}
        tokenizer, turns = self._prompter.processor.tokenizer, []
        for written, run in groupby(zip(response.written, response.token_ids, strict=True), lambda pair: pair[0]):
            token_ids = [token for _, token in run]
            text = tokenizer.decode(token_ids, skip_special_tokens=True)
            turns.append({"role": "assistant" if written else "tool", "text": text, "token_ids": token_ids})
        images = [_saved(image, folder) for image in response.images]
        return {COLUMN: {"description": self.toolbox.description, "turns": turns, "images": images}}

    def report(self, name: str) -> None:
        """Says what has been counted since the last time."""
        if self.toolbox:
            counts = {"calls": 0, **self.counts}
            print(f"{name}: tool {', '.join(f'{key} {count}' for key, count in counts.items())}", file=sys.stderr)
            self.counts.clear()


def seed_from(*parts: int | str) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:4])


def graded_text(tokenizer: Any, response: Sampled) -> str:
    """Returns what a grader gets, as in training. With tools, that is the last turn."""
    start = 0 if response.written is None else answer_start(tokenizer, response.token_ids, response.written)
    return tokenizer.decode(response.token_ids[start:], skip_special_tokens=True)


def restored(response: Response, folder: Path, messages: list[dict]) -> tuple[list[dict], Sampled] | None:
    """Returns the prompt and the response as the model saw them, or None without tools. `folder` holds its file."""
    if (saved := response.columns.get(COLUMN)) is None:
        return None
    try:
        token_ids = [int(token) for turn in saved["turns"] for token in turn["token_ids"]]
        written = [turn["role"] == "assistant" for turn in saved["turns"] for _ in turn["token_ids"]]
        told, files = described(messages, saved["description"] + ""), [folder / name for name in saved["images"]]
    except (LookupError, TypeError, ValueError):
        raise UserError(
            f"{response.where}: {COLUMN} is not as `eval` writes it. Remove or rename the column."
        ) from None
    images = []
    for file in files:
        try:
            with Image.open(file) as image:
                images.append(image.convert("RGB"))
        except OSError:
            raise UserError(
                f"{response.where}: cannot read {file}, which a tool returned. Keep {_IMAGES}/ beside the responses."
            ) from None
    return told, Sampled(token_ids, bool(response.columns.get("truncated")), written, images)


def _of_the_run(model: Model) -> Sequence[str]:
    sources = sources_in(model.run_setting("tools"))
    remedy = f"Give each of its tools with --tools ({', '.join(sources)}), or go without by --tools {_OFF}."
    for source in sources:
        if source not in BUILT_IN and not model.is_checkpoint:  # it may be anyone's, and must not choose code to run
            raise UserError(f"{model.path} was trained with the tools in {source}. {remedy}")
        try:
            file_of(source)
        except UserError:
            raise UserError(f"The run was trained with the tools in {source}, which is not there. {remedy}") from None
    return sources


def _next_turn(first: Request, prompt_ids: list[int], talk: Conversation) -> Request:
    prompt = first.prompt._replace(images=[*first.prompt.images, *talk.images])
    return Request(prompt, seed_from(first.seed, len(talk.turns)), prompt_ids + talk.token_ids, talk.room)


def _saved(image: Image.Image, folder: Path) -> str:
    """Names the image by its content, so that equal images share a file. It is whole before a row names it."""
    data = BytesIO()
    image.save(data, "PNG", compress_level=3)
    name = f"{_IMAGES}/{hashlib.sha256(data.getvalue()).hexdigest()[:24]}.png"
    if not (folder / name).exists():
        write_atomically(folder / name, data.getvalue())
    return name
