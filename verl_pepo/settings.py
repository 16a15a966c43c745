"""The options that our trainer reads, with their defaults and limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from verl_pepo.algorithm.gate import FUSIONS
from verl_pepo.algorithm.schedule import SCHEDULES
from verl_pepo.algorithm.similarity import MEASURES
from verl_pepo.errors import UserError

ESTIMATORS = ("pepo_grpo", "pepo_dapo")
HIGH_ENTROPY = "high_entropy"
SIGNAL_ESTIMATORS = (*ESTIMATORS, HIGH_ENTROPY)  # those that need more than veRL hands an estimator
TRAINER_MODE = "pepo_sync"
ASYNC_TRAINER_MODE = "pepo_colocate_async"
SIMILARITY_OPTIONS = ("measure", "first_layer", "last_layer")


@dataclass(frozen=True)
class PepoSettings:
    alpha: float = 0.05
    temperature: float = 1.0
    fusion: str = "gated"
    minmax: bool = True
    schedule: str = "linear"
    strength: float = 1.0
    measure: str = "cosine"
    first_layer: int = 1
    last_layer: int | None = None

    @classmethod
    def read(cls, algorithm: Mapping[str, Any]) -> "PepoSettings":
        """From a veRL `algorithm` section, which need not have a `pepo` key."""
        given = algorithm.get("pepo") or {}
        known = [field.name for field in fields(cls)]
        if not isinstance(given, Mapping):
            raise UserError(f"algorithm.pepo is a section. Set its options: {', '.join(known)}.")
        for name in given:
            if name not in known:
                raise UserError(f"algorithm.pepo.{name} is not an option. The options are: {', '.join(known)}.")
        return cls(**given)

    def __post_init__(self) -> None:
        self._require("alpha", _is_number(self.alpha) and self.alpha >= 0, "a number, 0 or above")
        self._require("temperature", _is_number(self.temperature) and self.temperature > 0, "a number above 0")
        self._require("strength", _is_number(self.strength) and 0 <= self.strength <= 1, "a number from 0 to 1")
        self._require("minmax", isinstance(self.minmax, bool), "true or false")
        for name, choices in (("fusion", FUSIONS), ("schedule", SCHEDULES), ("measure", MEASURES)):
            self._require(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        self._require("first_layer", type(self.first_layer) is int and self.first_layer >= 0, "an integer, 0 or above")
        self._require(
            "last_layer",
            self.last_layer is None or (type(self.last_layer) is int and self.last_layer >= self.first_layer),
            f"null (the model's last) or an integer from first_layer ({self.first_layer}) up",
        )

    def layers(self, n_layers: int) -> range:
        """The chosen indices into Hugging Face's `hidden_states`, for a decoder of `n_layers` layers."""
        last = n_layers if self.last_layer is None else self.last_layer
        limit = f"at most {n_layers}, the number of layers in this model"
        self._require("first_layer", self.first_layer <= n_layers, limit)
        self._require("last_layer", last <= n_layers, limit)
        return range(self.first_layer, last + 1)

    def unused(self) -> tuple[str, ...]:
        """The options that the chosen fusion does not read."""
        return {
            "gated": (),
            "additive": ("alpha",),
            "perception_only": ("alpha", "minmax"),
            "exploration_only": ("alpha", *SIMILARITY_OPTIONS),
        }[self.fusion]

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise UserError(f"algorithm.pepo.{name} must be {expected}, not {getattr(self, name)!r}.")


def entropy_fraction(algorithm: Mapping[str, Any]) -> float:
    """The share of tokens that the high-entropy baseline keeps."""
    fraction = (algorithm.get(HIGH_ENTROPY) or {}).get("fraction", 0.2)
    if not (_is_number(fraction) and 0 < fraction <= 1):
        raise UserError(f"algorithm.high_entropy.fraction must be above 0 and at most 1, not {fraction!r}.")
    return fraction


def max_batches(algorithm: Mapping[str, Any]) -> int:
    """How many batches of prompts dynamic sampling may try in one step; 0 for no limit."""
    limit = (algorithm.get("filter_groups") or {}).get("max_num_gen_batches", 0)
    return integer(limit, "algorithm.filter_groups.max_num_gen_batches", may_be_zero=True)


def reference_gpus(config: Mapping[str, Any]) -> int:
    """The GPUs on each node that the reference has to itself; 0 when it shares the actor's process."""
    return integer(config["trainer"].get("ref_gpus_per_node", 0), "trainer.ref_gpus_per_node", may_be_zero=True)


def logs_similarity(config: Mapping[str, Any]) -> bool:
    asked = config["trainer"].get("log_similarity", False)
    if not isinstance(asked, bool):
        raise UserError(f"trainer.log_similarity must be true or false, not {asked!r}.")
    return asked or config["algorithm"]["adv_estimator"] in ESTIMATORS


def shaded_replies_freq(config: Mapping[str, Any]) -> int:
    """The steps from one page of shaded replies to the next; 0 for no pages."""
    steps = config["trainer"].get("shaded_replies_freq", -1)
    if type(steps) is not int:
        raise UserError(f"trainer.shaded_replies_freq must be a number of steps, or -1 for never, not {steps!r}.")
    return max(steps, 0)


def ulysses_size(actor: Mapping[str, Any]) -> int:
    """The ranks that share a sequence. veRL has two keys for it, and the older one wins."""
    key = "ulysses_sequence_parallel_size"
    older, newer = (integer(section.get(key, 1), key) for section in (actor, actor.get("fsdp_config", {})))
    return older if older > 1 else newer


def integer(value: Any, key: str, *, may_be_zero: bool = False) -> int:
    least, expected = (0, "an integer, 0 or above") if may_be_zero else (1, "an integer above 0")
    if type(value) is not int or value < least:
        raise UserError(f"{key} must be {expected}, not {value!r}.")
    return value


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
