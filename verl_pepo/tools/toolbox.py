"""A run's tools with their limits, and the text that tells the model of them."""

import json
import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from functools import cache
from typing import Any, Literal, Self

from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.options import Options, option
from verl_pepo.tools.functions import Result, file_of, functions_in, schema_of, takes_images
from verl_pepo.tools.process import ToolProcess

logger = logging.getLogger(__name__)

MULTI_TURN = "actor_rollout_ref.rollout.multi_turn"
CALL_FORM = '<tool_call>\n{"name": <function-name>, "arguments": <args-json-object>}\n</tool_call>'
# veRL's own names for some of the `Limits`.
_IN_MULTI_TURN = {
    "turns": "max_assistant_turns",
    "calls": "max_parallel_calls",
    "characters": "max_tool_response_length",
    "cut_side": "tool_response_truncate_side",
}


class Limits(Options):
    turns: int = option(4, "The model's turns in one response, of which one must follow a tool's result", ge=2)
    calls: int = option(1, "The calls in one turn", ge=1)
    characters: int = option(256, "The length of one result", ge=1)
    cut_side: Literal["left", "middle", "right"] = option("middle", "Where a longer result is cut")
    images: int = option(4, "The returned images in one response", ge=0)
    seconds: float = option(30, "The time for one call", gt=0)
    processes: int = option(4, "The calls that run at once, in each of the rollout's agent workers", ge=1)

    def __hash__(self) -> int:
        return hash(astuple(self))

    @classmethod
    def key_of(cls, name: str) -> str:
        return f"{MULTI_TURN}.{_IN_MULTI_TURN[name]}" if name in _IN_MULTI_TURN else f"tool_limits.{name}"

    @classmethod
    def read(cls, setting: Callable[[str], Any]) -> Self:
        """Reads a run's limits. `setting` gives the value of a dotted key in its config, or None."""
        return cls.checked({name: value for name, key in LIMIT_KEYS.items() if (value := setting(key)) is not None})


LIMIT_KEYS = {name: Limits.key_of(name) for name in Limits.defaults()}


class Toolbox:
    """Whatever calls a tool must run in `threads`, each of which has a process for it."""

    def __init__(self, sources: Sequence[str], limits: Limits) -> None:
        self.sources, self.limits = sources, limits
        self.files = list(map(file_of, sources))
        self._functions = functions_in(self.files)
        schemas = "\n".join(json.dumps(schema_of(each), ensure_ascii=False) for each in self._functions.values())
        self.description = (
            f"# Tools\n\nYou can call these functions before you answer:\n<tools>\n{schemas}\n</tools>\n\n"
            f"To call one, end your turn with:\n{CALL_FORM}"
        )
        self.threads = ThreadPoolExecutor(limits.processes, "tool")
        self._of_thread = threading.local()
        self._logged: set[tuple[str, str]] = set()

    @property
    def names(self) -> list[str]:
        return list(self._functions)

    def call(self, name: str, arguments: Mapping[str, Any], images: Callable[[], Sequence[Image.Image]]) -> Result:
        if not hasattr(self._of_thread, "process"):
            self._of_thread.process = ToolProcess(self.files, self.limits.seconds)
        return self._of_thread.process.call(name, arguments, images() if takes_images(self._functions[name]) else [])

    def log_once(self, name: str, result: Result) -> None:
        """The first fault of each kind that is the tool's and not the model's."""
        if result.fault in ("raised", "timed_out", "bad_result") and (name, result.fault) not in self._logged:
            self._logged.add((name, result.fault))
            counted = f"The model is told, and tools/{result.fault} counts such calls."
            logger.warning("The tool %s failed: %.300s %s%s", name, result.text, counted, f"\n{result.detail}".rstrip())


def toolbox_of(setting: Callable[[str], Any]) -> Toolbox | None:
    """That of a run's config, made once in each process. `setting` gives the value of a dotted key, or None."""
    sources = sources_in(setting("tools"))
    return _toolbox(sources, Limits.read(setting)) if sources else None


def sources_in(value: Any) -> tuple[str, ...]:
    """Reads the value of `tools`."""
    listed = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(listed, Sequence) or not all(isinstance(source, str) for source in listed):
        raise UserError(f"tools must be zoom, a .py file, or a list such as [zoom,my_tools.py], not {value!r}.")
    return tuple(listed)


def described(messages: Sequence[dict], description: str) -> list[dict]:
    """The prompt with the tools' description in its system turn. Many chat templates ignore their `tools` argument."""
    if messages[0]["role"] != "system":
        return [{"role": "system", "content": description}, *messages]
    content = messages[0]["content"]
    if isinstance(content, str):
        content = f"{content}\n\n{description}"
    else:  # as one text, since Gemma's template reads no second one
        text = "".join(part["text"] for part in content if part["type"] == "text")
        others = (part for part in content if part["type"] != "text")
        content = [{"type": "text", "text": f"{text}\n\n{description}"}, *others]
    return [{**messages[0], "content": content}, *messages[1:]]


_toolbox = cache(Toolbox)
