"""Four kinds of repeated work that the FSDP engine can skip, with the same log-probs, VS and gradients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

SWITCHES = ("response_logits", "picture_cache", "shared_prompts", "single_pass")
BUDGET, DEFAULT_MEGABYTES = "picture_cache_megabytes", 4096


@dataclass(frozen=True)
class Savings:
    response_logits: bool = False
    picture_cache: bool = False
    shared_prompts: bool = False
    single_pass: bool = False
    picture_cache_megabytes: int = 0  # on each machine
    response_length: int = 0  # the run's limit, for which memory must suffice anyway

    @classmethod
    def chosen(cls, actor_rollout_ref: Mapping[str, Any]) -> "Savings":
        """The driver has turned each `auto` into true or false."""
        given = actor_rollout_ref.get("savings") or {}
        switches = {name: given.get(name) is True for name in SWITCHES}
        return cls(
            **switches,
            picture_cache_megabytes=DEFAULT_MEGABYTES if given.get(BUDGET) is None else given[BUDGET],
            response_length=actor_rollout_ref["rollout"]["response_length"],
        )

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in SWITCHES)


def obstacle_to_holding(engine: Mapping[str, Any], model: Mapping[str, Any]) -> str | None:
    """What needs each forward pass of the update to be followed by its own backward pass."""
    obstacles = {
        "FSDP1": engine.get("strategy") == "fsdp",
        "enable_activation_offload": model.get("enable_activation_offload"),
        "forward_prefetch": engine.get("forward_prefetch"),
    }
    return next((name for name, applies in obstacles.items() if applies), None)
