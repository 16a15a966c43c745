"""The keys that we add to veRL's config outside a method's own section, with their defaults and limits."""

from collections.abc import Mapping
from typing import Any

from verl_pepo.errors import UserError

TRAINER_MODE = "pepo_sync"
ASYNC_TRAINER_MODE = "pepo_colocate_async"
Changes = dict[str, Any]  # new values for a config, by dotted key
LAUNCH = "VERL_PEPO_LAUNCH"  # the variable that names a launch of `train` in each of its processes
TOOL_DESCRIPTION = "tool_description"  # under `data`; the launch writes it for the dataset
LAUNCHER_KEYS = ("stall_timeout_s", "stop_grace_s")  # under `trainer`; only that launch carries them out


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
    return asked


def switch(config: Mapping[str, Any], name: str) -> bool:
    """One of the launch's checks under `trainer`, which is on unless it is set to false."""
    value = config["trainer"].get(name, True)
    if not isinstance(value, bool):
        raise UserError(f"trainer.{name} must be true or false, not {value!r}.")
    return value


def shaded_replies_freq(config: Mapping[str, Any]) -> int:
    """The steps from one page of shaded responses to the next; 0 for no pages."""
    steps = config["trainer"].get("shaded_replies_freq", -1)
    if type(steps) is not int:
        raise UserError(f"trainer.shaded_replies_freq must be a number of steps, or -1 for never, not {steps!r}.")
    return max(steps, 0)


def stall_timeout(config: Mapping[str, Any]) -> float | None:
    """The seconds without any advance after which the job is ended; None for never."""
    seconds = config["trainer"]["stall_timeout_s"]
    if seconds is not None and not (type(seconds) in (int, float) and seconds > 0):
        raise UserError(f"trainer.stall_timeout_s must be seconds above 0, or null for never, not {seconds!r}.")
    return seconds


def stop_grace(config: Mapping[str, Any]) -> float:
    """The seconds that a run has for saving after a signal."""
    seconds = config["trainer"]["stop_grace_s"]
    if not (type(seconds) in (int, float) and seconds >= 0):
        raise UserError(f"trainer.stop_grace_s must be seconds, 0 or above, not {seconds!r}.")
    return seconds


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
