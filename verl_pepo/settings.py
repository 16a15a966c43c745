"""The keys that we add to veRL's config outside a method's own section, with their defaults and limits."""

from collections.abc import Mapping
from typing import Any

from verl_pepo.errors import UserError
from verl_pepo.options import Options, option

TRAINER_MODE = "pepo_sync"
ASYNC_TRAINER_MODE = "pepo_colocate_async"
Changes = dict[str, Any]  # new values for a config, by dotted key
LAUNCH = "VERL_PEPO_LAUNCH"  # the variable that names a launch of `train` in each of its processes
TOOL_DESCRIPTION = "tool_description"  # under `data`; the launch writes it for the dataset
LAUNCHER_KEYS = ("stall_timeout_s", "stop_grace_s")  # under `trainer`; only that launch carries them out
REGROUPED_MODES = ("clip_cov", "kl_cov", "geo_mean")  # the policy losses that depend on a micro-batch's rows
TOOL_LOOP = "pepo_tools"  # the agent loop of a run with tools


class TrainerOptions(Options):
    """The options that we add under `trainer`."""

    ref_gpus_per_node: int = option(0, "The reference's own GPUs. With 0 it shares the actor's process.", ge=0)
    log_similarity: bool = option(False, "Whether the baselines log VS too. PEPO always logs it.")
    shaded_replies_freq: int = option(-1, "The steps from one page of shaded responses to the next, or -1 for none.")
    check_memory: bool = option(True, "Whether to refuse a run that our estimate says will not fit the memory.")
    check_disk: bool = option(True, "Whether to refuse a run whose checkpoints will not fit the disk.")
    stall_timeout_s: float | None = option(
        3600, "End the job after this long without an advance; null for never.", gt=0
    )
    stop_grace_s: float = option(120, "The time for saving after SIGTERM or Ctrl-C.", ge=0)

    @classmethod
    def key_of(cls, name: str) -> str:
        return f"trainer.{name}"


def trainer_options(config: Mapping[str, Any]) -> TrainerOptions:
    return TrainerOptions.among(config["trainer"])


def max_batches(algorithm: Mapping[str, Any]) -> int:
    """Returns how many batches of prompts dynamic sampling may try in one step, or 0 for no limit."""
    limit = (algorithm.get("filter_groups") or {}).get("max_num_gen_batches", 0)
    return integer(limit, "algorithm.filter_groups.max_num_gen_batches", may_be_zero=True)


def ulysses_size(actor: Mapping[str, Any]) -> int:
    """Returns the ranks that share a sequence. veRL has two keys for it, and the older one wins."""
    key = "ulysses_sequence_parallel_size"
    older, newer = (integer(section.get(key, 1), key) for section in (actor, actor.get("fsdp_config", {})))
    return older if older > 1 else newer


def integer(value: Any, key: str, *, may_be_zero: bool = False) -> int:
    least, expected = (0, "an integer, 0 or above") if may_be_zero else (1, "an integer above 0")
    if type(value) is not int or value < least:
        raise UserError(f"{key} must be {expected}, not {value!r}.")
    return value
