"""Generation for the Transformers rollout, `eval` and `analyze`.

`transformers.py` and `vllm.py` each have a `Backend` that turns requests into token ids.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Protocol:
    samples: int
    temperature: float  # 0 is greedy
    max_tokens: int


class Rendered(NamedTuple):
    text: str  # with one placeholder for each image and video
    images: list[Any]
    videos: Sequence[Any] = ()
    options: Mapping[str, Any] | None = None  # for the processor, if they differ from the prompter's


class Request(NamedTuple):
    prompt: Rendered
    seed: int
    # For a later turn: the conversation so far with its placeholders expanded, in place of the prompt's text.
    token_ids: list[int] | None = None
    max_tokens: int | None = None  # if fewer are left than the protocol allows


class Sampled(NamedTuple):
    token_ids: list[int]
    truncated: bool
    # Only with tools: which tokens the model wrote, and the images that came back, as the processor takes them.
    written: list[bool] | None = None
    images: Sequence[Any] = ()


@dataclass(frozen=True)
class Engine:
    """What a backend needs to start."""

    weights: str  # a Hugging Face folder or hub id
    dtype: str
    max_length: int  # of any prompt with its response
    max_images: int
    options: dict[str, Any] = field(default_factory=dict)
    max_videos: int = 0
    adapter: str | None = None  # a folder with LoRA's adapter for `weights`, as PEFT saves it
