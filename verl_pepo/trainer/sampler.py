"""veRL's replay buffer, which collects the finished groups of a step."""

import inspect
import logging
import random
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import transfer_queue as tq
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.v1.replay_buffer import ReplayBuffer, ReplayBufferAsync

from verl_pepo.errors import UserError
from verl_pepo.trainer.batch import group_of, reward_values
from verl_pepo.workers import failures

logger = logging.getLogger(__name__)

# veRL polls every 2 s, which rounds each step's generation time up to a multiple of that.
POLL_SECONDS = 0.1


def replace_buffer(buffer: ReplayBuffer, max_batches: int) -> ReplayBuffer:
    """Ours, with the settings that veRL gave its own. `max_batches` 0 leaves veRL's unlimited resampling."""
    if type(buffer) not in (ReplayBuffer, ReplayBufferAsync):  # the user's own
        return buffer
    settings = {name: getattr(buffer, name) for name in inspect.signature(ReplayBuffer).parameters}
    settings["poll_interval"] = POLL_SECONDS
    is_async = isinstance(buffer, ReplayBufferAsync)
    if buffer.filter_groups_metric is None or not max_batches:
        return (_StrictAsync if is_async else StrictReplayBuffer)(**settings)
    metric = settings.pop("filter_groups_metric")
    return (_ResamplingAsync if is_async else ResamplingBuffer)(metric, max_batches, **settings)


class StrictReplayBuffer(ReplayBuffer):
    """Ends the run when a rollout or a reward fails. veRL's own buffers train on the rest, or try again for ever."""

    while_sampling: Callable[[dict[str, dict]], None] | None = None  # takes the tags of the finished groups' rows

    def _wait_for_next_poll(self, partition_id: str, last_debug_time: float) -> float:
        if self.while_sampling and partition_id == "train":
            rows, groups = self.partitions[partition_id], self.finished_keys[partition_id]
            self.while_sampling({key: tag for key, tag in rows.items() if group_of(key) in groups})
        return super()._wait_for_next_poll(partition_id, last_debug_time)

    def _sync_metadata_from_transfer_queue(self) -> None:
        super()._sync_metadata_from_transfer_queue()
        if any(self.failure_keys.values()) and not self.sync_refill_failed_groups:
            raise UserError(
                f"Training stopped: a rollout or a reward failed with {failures.first_cause()}. To train on despite "
                "such failures, set trainer.v1.sampler.sync_refill_failed_groups=True."
            )


class ResamplingBuffer(StrictReplayBuffer):
    """DAPO's dynamic sampling, with a limit. veRL's own goes on for ever when no group's rewards differ.

    It samples further batches of prompts until enough groups have unequal rewards. At the limit, groups with equal
    rewards fill the batch, so that it still divides among the ranks.
    """

    def __init__(self, metric: str, max_batches: int, **settings: Any) -> None:
        super().__init__(**settings)
        self._metric, self._max_batches = metric, max_batches

    def sample(self, global_steps: int, partition_id: str, batch_size: int) -> tuple[KVBatchMeta, dict]:
        if partition_id == "val":
            return super().sample(global_steps, partition_id, batch_size)
        tags: dict[str, dict] = {}
        varied: list[list[str]] = []
        constant: list[list[str]] = []
        metrics: dict[str, float] = defaultdict(float)
        for resamples in range(self._max_batches):
            if resamples:
                self.refill_fn(batch_size)
            batch, batch_metrics = super().sample(global_steps, partition_id, batch_size)
            for name, value in batch_metrics.items():
                metrics[name] += value
            tags.update(zip(batch.keys, batch.tags, strict=True))
            for keys, values in self._groups(batch, global_steps):
                (varied if len(set(values)) > 1 else constant).append(keys)
            if len(varied) >= batch_size:
                break
        else:
            logger.warning(
                "Step %d: after %d resample(s), only %d of %d groups have unequal rewards. Going on with those.",
                *(global_steps, resamples, len(varied), batch_size),
            )

        keys = [key for group in (varied + constant)[:batch_size] for key in group]
        if surplus := tags.keys() - set(keys):
            tq.kv_clear(keys=list(surplus), partition_id=partition_id)
        metrics |= {"dapo/resamples": resamples, "dapo/varied_groups": min(len(varied), batch_size)}
        return KVBatchMeta(partition_id=partition_id, keys=keys, tags=[tags[key] for key in keys]), dict(metrics)

    def _groups(self, batch: KVBatchMeta, seed: int) -> list[tuple[list[str], list[float]]]:
        """Each group's keys and metric, in a seeded order: which groups are surplus must not depend on timing."""
        fields = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=["index", "rm_scores"])
        values = fields["rm_scores"].to_padded_tensor(0) if fields["rm_scores"].is_nested else fields["rm_scores"]
        values = values.sum(1).tolist()
        if self._metric != "reward":
            components = reward_values(batch.keys, batch.partition_id)
            if self._metric not in components:
                raise UserError(
                    f"algorithm.filter_groups.metric={self._metric} is not a number that the reward function "
                    f"returns. Choose one of: {', '.join(['reward', *components])}."
                )
            values = components[self._metric]
        groups: dict[tuple[int, str], tuple[list[str], list[float]]] = defaultdict(lambda: ([], []))
        for key, index, value in sorted(zip(batch.keys, map(int, fields["index"]), values, strict=True)):
            keys, scores = groups[index, group_of(key)]
            keys.append(key)
            scores.append(value)
        ordered = [groups[name] for name in sorted(groups)]
        random.Random(seed).shuffle(ordered)
        return ordered


class _StrictAsync(StrictReplayBuffer, ReplayBufferAsync):
    pass


class _ResamplingAsync(ResamplingBuffer, ReplayBufferAsync):
    pass
