"""Three kinds of repeated work that the FSDP engine can skip, with the same log-probs, VS and gradients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Savings:
    response_logits: bool = False
    picture_cache: bool = False
    shared_prompts: bool = False

    @classmethod
    def chosen(cls, actor_rollout_ref: Mapping[str, Any]) -> "Savings":
        """Those that are on. The driver has turned each `auto` into true or false."""
        return cls(**{name: value is True for name, value in (actor_rollout_ref.get("savings") or {}).items()})
