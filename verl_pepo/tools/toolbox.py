"""A run's tools with their limits, and the text that tells the model of them."""

import json
import logging
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Self

from PIL import Image

from verl_pepo.errors import UserError
from verl_pepo.settings import integer
from verl_pepo.tools.functions import Result, file_of, functions_in, schema_of, takes_images
from verl_pepo.tools.process import ToolProcess

logger = logging.getLogger(__name__)

MULTI_TURN = "actor_rollout_ref.rollout.multi_turn"
CALL_FORM = '<tool_call>\n{"name": <function-name>, "arguments": <args-json-object>}\n</tool_call>'
# Each of `Limits`, by its key in a run's config.
LIMIT_KEYS = {
    "turns": f"{MULTI_TURN}.max_assistant_turns",
    "calls": f"{MULTI_TURN}.max_parallel_calls",
    "characters": f"{MULTI_TURN}.max_tool_response_length",
    "cut_side": f"{MULTI_TURN}.tool_response_truncate_side",
    **{name: f"tool_limits.{name}" for name in ("images", "seconds", "processes")},
}


@dataclass(frozen=True)
class Limits:
    turns: int = 4  # of the model, in one response
    calls: int = 1  # in one turn
    characters: int = 256  # of one result
    cut_side: str = "middle"
    images: int = 4  # returned, in one response
    seconds: float = 30  # for one call
    processes: int = 4

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type is int:
                integer(getattr(self, field.name), LIMIT_KEYS[field.name], may_be_zero=field.name == "images")
        if self.turns < 2:
            raise UserError(f"{LIMIT_KEYS['turns']}=1 leaves no turn after a tool's result. Give 2 or more.")
        if self.cut_side not in ("left", "middle", "right"):
            raise UserError(f"{LIMIT_KEYS['cut_side']} must be left, middle or right, not {self.cut_side!r}.")
        if type(self.seconds) not in (int, float) or not 0 < self.seconds < math.inf:
            raise UserError(f"{LIMIT_KEYS['seconds']} must be seconds above 0, not {self.seconds!r}.")

    @classmethod
    def read(cls, setting: Callable[[str], Any]) -> Self:
        """`setting` gives the value of a dotted key in a run's config, or None."""
        return cls(**{name: value for name, key in LIMIT_KEYS.items() if (value := setting(key)) is not None})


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
        self._own = threading.local()
        self._logged: set[tuple[str, str]] = set()

    @property
    def names(self) -> list[str]:
        return list(self._functions)

    def call(self, name: str, arguments: Mapping[str, Any], images: Callable[[], Sequence[Image.Image]]) -> Result:
        if not hasattr(self._own, "process"):
            self._own.process = ToolProcess(self.files, self.limits.seconds)
        return self._own.process.call(name, arguments, images() if takes_images(self._functions[name]) else [])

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
    """From the value of `tools`."""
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
