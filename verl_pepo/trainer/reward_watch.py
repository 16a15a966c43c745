"""Says once, early in a run, when its rewards can teach little or nothing."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

logger = logging.getLogger(__name__)

_ENOUGH_GROUPS = 16
_NEARLY_ALL, _MOST = 0.9, 0.5
_NOT_PARTS = ("score", "grader_gave_up", "unclear")
_REMEDIES = {
    "format": "The model does not write the form that the prompt asks for. Prepare your data with --instruction none, "
    "or start from a model that does.",
    "acc": "Read some responses with trainer.shaded_replies_freq=1. If they are right but lack the tags, prepare your "
    "data with --instruction none; if they are wrong, add easier questions.",
}


class RewardWatch:
    def __init__(self, max_response_length: int) -> None:
        self._limit = max_response_length
        self._groups: dict[str, list[float]] = defaultdict(list)
        self._parts: dict[str, list[float]] = defaultdict(list)
        self._cut_off: list[bool] = []
        self.has_judged = False

    def add_step(
        self,
        groups: Sequence[str],
        rewards: Sequence[float],
        parts: Mapping[str, Sequence[float]],
        cut_off: Sequence[bool],
        is_last: bool,
    ) -> None:
        """Each sequence has a value for every response. Judges when there are enough groups, or the run ends."""
        for group, reward in zip(groups, rewards, strict=True):
            self._groups[group].append(reward)
        for name, values in parts.items():
            self._parts[name] += values
        self._cut_off += cut_off
        if not self.has_judged and (is_last or len(self._groups) >= _ENOUGH_GROUPS):
            self.has_judged = True
            for finding in self._findings():
                logger.warning(finding)

    def _findings(self) -> Iterator[str]:
        responses = len(self._cut_off)
        for name, values in self._parts.items():
            if name not in _NOT_PARTS and len(values) > 1 and len(set(values)) == 1:
                remedy = _REMEDIES.get(name, "Check how the reward function computes it.")
                if values[0] == 1 and name in _REMEDIES:
                    remedy = "The model has mastered it. Only another part, or harder questions, can teach it more."
                yield (
                    f"The reward's part '{name}' was {values[0]:g} in all of the first {len(values)} responses, so it "
                    f"teaches nothing. {remedy}"
                )
        groups = [rewards for rewards in self._groups.values() if len(rewards) > 1]
        if groups and (equal := sum(len(set(rewards)) == 1 for rewards in groups)) >= _NEARLY_ALL * len(groups):
            yield (
                f"In {equal} of the first {len(groups)} groups all responses had equal rewards, and such a group gives "
                "no gradient. Use questions that the model gets right some of the time, or raise "
                "actor_rollout_ref.rollout.n or .temperature."
            )
        if (cut := sum(self._cut_off)) > _MOST * responses:
            yield (
                f"{cut} of the first {responses} responses were cut off at data.max_response_length={self._limit}, "
                "perhaps before their answer. Raise it, or ask for shorter responses."
            )
