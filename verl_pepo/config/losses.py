"""What veRL's other policy losses need, so that they combine rightly with token weights and added terms."""

import logging
from collections.abc import Collection

from omegaconf import DictConfig

from verl_pepo.config.savings import has_several_updates
from verl_pepo.errors import UserError
from verl_pepo.settings import Changes

logger = logging.getLogger(__name__)

_ACTOR = "actor_rollout_ref.actor"
_PER_RESPONSE, _BY_CONSTANT = "seq-mean-token-mean", "seq-mean-token-sum-norm"
# As in veRL's examples. With one update per rollout the ratio is 1, and no clip acts.
_CLIPS: dict[str, dict[str, float]] = {
    "gspo": {"clip_ratio_low": 0.0003, "clip_ratio_high": 0.0004},
    "cispo": {"clip_ratio_low": 10},
}
_USELESS_GSPO_CLIP = 0.1


def loss_settings(config: DictConfig, typed: Collection[str] | None) -> Changes:
    """Returns what the loss needs and the user has left open.

    `typed` has the keys of the user's overrides. In a veRL script it is None, and only a null counts as open.
    """
    actor = config.actor_rollout_ref.actor
    mode, needed = actor.policy_loss.loss_mode, dict[str, object]()
    if has_several_updates(config):
        needed |= _CLIPS.get(mode, {})
    if mode == "gspo" and needed and f"{_ACTOR}.clip_ratio" in (typed or ()):
        needed = dict.fromkeys(needed, actor.clip_ratio)
    if mode == "sapo":
        needed["loss_agg_mode"] = _PER_RESPONSE
    changes = {
        f"{_ACTOR}.{name}": value
        for name, value in needed.items()
        if typed is not None and f"{_ACTOR}.{name}" not in typed and actor[name] != value
    }
    if changes:
        listed = " and ".join(f"{key}={value}" for key, value in changes.items())
        logger.warning("For policy_loss.loss_mode=%s, the run sets %s.", mode, listed)
    if actor.loss_agg_mode == _BY_CONSTANT and actor.loss_scale_factor is None:
        # Dr. GRPO. veRL would divide by the length of each micro-batch's longest response.
        changes[f"{_ACTOR}.loss_scale_factor"] = config.data.max_response_length
    return changes


def unused_by_loss(config: DictConfig) -> dict[str, str]:
    """Returns the keys that the loss does not read, each with the setting that makes it so."""
    actor, unused = config.actor_rollout_ref.actor, {}
    if actor.policy_loss.loss_mode == "sapo":
        unused = {f"{_ACTOR}.clip_ratio{end}": "policy_loss.loss_mode=sapo" for end in ("", "_low", "_high", "_c")}
    if actor.loss_agg_mode != _BY_CONSTANT and actor.loss_scale_factor is not None:
        unused[f"{_ACTOR}.loss_scale_factor"] = f"loss_agg_mode={actor.loss_agg_mode}"
    return unused


def check_loss(config: DictConfig) -> None:
    actor = config.actor_rollout_ref.actor
    mode = actor.policy_loss.loss_mode
    if mode == "sapo" and actor.loss_agg_mode != _PER_RESPONSE:
        raise UserError(
            f"policy_loss.loss_mode=sapo always averages over each response, while every other term would follow "
            f"loss_agg_mode={actor.loss_agg_mode}. Set {_ACTOR}.loss_agg_mode={_PER_RESPONSE}."
        )
    if mode == "gspo" and has_several_updates(config):
        for name, usual in _CLIPS[mode].items():
            if (clip := actor.clip_ratio if actor[name] is None else actor[name]) >= _USELESS_GSPO_CLIP:
                raise UserError(
                    f"policy_loss.loss_mode=gspo clips a response's mean ratio, on which a clip of {clip} would almost "
                    f"never act. Set {_ACTOR}.{name}={usual}."
                )
