"""The size of a micro-batch, where the user has left it open: as many tokens as the memory allows."""

from bisect import bisect_right
from collections.abc import Sequence

from omegaconf import DictConfig, OmegaConf

from verl_pepo.config.resolve import writable
from verl_pepo.errors import UserError
from verl_pepo.gpus import GIB
from verl_pepo.launch import host_memory
from verl_pepo.launch.checks.batches import check_batches
from verl_pepo.launch.data_settings import left_open
from verl_pepo.launch.memory import MARGIN, MemoryEstimate, uncovered
from verl_pepo.launch.shape import Shape
from verl_pepo.settings import REGROUPED_MODES, Changes

_PASSES = ("actor_rollout_ref.actor.ppo", "actor_rollout_ref.rollout.log_prob", "actor_rollout_ref.ref.log_prob")
_ROWS_IN_ALL = tuple(f"{prefix}_micro_batch_size" for prefix in _PASSES)
_ROWS = tuple(f"{key}_per_gpu" for key in _ROWS_IN_ALL)
_BUDGETS = tuple(f"{prefix}_max_token_len_per_gpu" for prefix in _PASSES)
_IS_DYNAMIC = tuple(f"{prefix}_use_dynamic_bsz".replace("ppo_", "") for prefix in _PASSES)
_CHOICES = range(128, 32768 + 1, 128)
_SHARE = 0.75  # of the free memory; the rest is for what the estimate misses
_MOST_ON_CPU = GIB // 2  # a CPU gains nothing from more activations at once


def sizing_settings(config: DictConfig, overrides: Sequence[str]) -> Changes:
    """Chooses between a budget of tokens and a number of rows, and fills in the rows that the user has left open.

    It is rows where the user names some, where the loss depends on them, or where there is no memory estimate.
    """
    actor = config.actor_rollout_ref.actor
    if typed := {key: OmegaConf.select(config, key) for key in _IS_DYNAMIC if not left_open(overrides, key)}:
        if len({typed[key] for key in _IS_DYNAMIC[:2] if key in typed}) > 1:
            raise UserError(f"{_IS_DYNAMIC[0]} and {_IS_DYNAMIC[1]} must be equal. Drop the second.")
        is_dynamic = next(iter(typed.values()))
    elif any(OmegaConf.select(config, key + end) is not None for key in _ROWS_IN_ALL for end in ("", "_per_gpu")):
        is_dynamic = False
    else:
        can_choose = not uncovered(config) and actor.policy_loss.loss_mode not in REGROUPED_MODES
        is_dynamic = can_choose or not left_open(overrides, *_BUDGETS)
    changes: Changes = {key: is_dynamic for key in _IS_DYNAMIC if left_open(overrides, key)}
    if _IS_DYNAMIC[0] in typed and left_open(overrides, "critic.use_dynamic_bsz"):
        changes["critic.use_dynamic_bsz"] = is_dynamic
    unset = []
    for flag, rows, budget in zip(_IS_DYNAMIC, _ROWS, _BUDGETS, strict=True):
        if (typed | changes)[flag]:
            continue
        if not left_open(overrides, budget):
            raise UserError(f"{budget} has no effect while a micro-batch is a number of rows. Drop one of the two.")
        unset += [rows] if OmegaConf.select(config, rows) is None else []
    if not unset:
        return changes
    try:
        check_batches(writable(config, changes | dict.fromkeys(unset, 2)))
    except UserError:
        return changes | dict.fromkeys(unset, 1)
    return changes | dict.fromkeys(unset, 2)


def open_budgets(config: DictConfig, overrides: Sequence[str]) -> list[str]:
    """Returns the keys whose budget is ours to choose."""
    if not config.actor_rollout_ref.actor.use_dynamic_bsz or not left_open(overrides, _BUDGETS[0]) or uncovered(config):
        return []
    return [key for key in _BUDGETS if left_open(overrides, key)]


def budget_settings(config: DictConfig, overrides: Sequence[str], shape: Shape, memory: int) -> Changes:
    """Returns the open budgets, given the bytes of the smallest GPU or, on the CPU, those that the host has free."""
    if not (keys := open_budgets(config, overrides)):
        return {}
    estimate = MemoryEstimate(writable(config, dict.fromkeys(keys, 0)), shape)

    def update(tokens: int) -> float:
        return sum(estimate.with_budget(tokens).phases(memory)["the update"].values())

    if config.trainer.device == "cpu":
        free = (memory - sum(host_memory.peak(config, estimate).values())) / config.trainer.n_gpus_per_node
        room = min(_SHARE * free, _MOST_ON_CPU)
    else:
        room = _SHARE * ((1 - MARGIN) * memory - update(0))
    tokens = _CHOICES[max(bisect_right(_CHOICES, update(0) + room, key=update) - 1, 0)]
    # The estimate lacks the activations of a tower that trains, which can exceed the decoder's.
    return dict.fromkeys(keys, tokens if estimate.frozen_tower else min(tokens, 2 * estimate.length))


def micro_batch_size(config: DictConfig) -> str:
    """Returns the launch's line about it."""
    actor = config.actor_rollout_ref.actor
    if actor.use_dynamic_bsz:
        return f"A micro-batch has up to {actor.ppo_max_token_len_per_gpu} tokens, or one longer row."
    return f"A micro-batch has the tokens of {actor.ppo_micro_batch_size_per_gpu} row(s)."
