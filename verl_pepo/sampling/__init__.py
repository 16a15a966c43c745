"""Generation for the Transformers rollout, `eval` and `analyze`.

`transformers.py` and `vllm.py` each have a `Backend` that turns requests into token ids.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from PIL.Image import Image


@dataclass(frozen=True)
class Protocol:
    """How a benchmark is sampled, as `eval` and `analyze` record it."""

    samples: int
    temperature: float  # 0 is greedy
    max_tokens: int


@dataclass(frozen=True)
class Sampling:
    """How a batch is sampled. The rollout's seeds come from its `repr`, so a new name or field changes every run."""

    max_tokens: int
    temperature: float = 1.0  # 0 is greedy
    top_p: float = 1.0
    top_k: int = -1
    ignore_eos: bool = False


class Rendered(NamedTuple):
    text: str = ""  # with one placeholder for each image and video
    images: Sequence[Image] = ()
    videos: Sequence[Any] = ()
    options: Mapping[str, Any] | None = None  # for the processor, if they differ from the prompter's


class Request(NamedTuple):
    prompt: Rendered
    seed: int
    # In place of the prompt's text: its tokens, or the conversation so far, with the placeholders expanded.
    token_ids: list[int] | None = None
    max_tokens: int | None = None  # if fewer are left than the protocol allows


class Sampled(NamedTuple):
    token_ids: list[int]
    truncated: bool
    # Only with tools: which tokens the model wrote, and the images that came back, as the processor takes them.
    written: list[bool] | None = None
    images: Sequence[Image] = ()
    log_probs: Sequence[float] = ()  # only from Transformers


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
