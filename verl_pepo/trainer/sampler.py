"""veRL's replay buffer, which collects the finished groups of a step."""

import inspect
from typing import Self

from transfer_queue import KVBatchMeta
from verl.trainer.ppo.v1.replay_buffer import ReplayBuffer

# veRL polls every 2 s, which rounds each step's generation time up to a multiple of that.
POLL_SECONDS = 0.1


class StrictReplayBuffer(ReplayBuffer):
    """Ends the run when a rollout or a reward fails. veRL's own buffer trains on whatever is left."""

    @classmethod
    def replacing(cls, buffer: ReplayBuffer) -> Self:
        """With the settings that veRL gave its own buffer."""
        settings = {name: getattr(buffer, name) for name in inspect.signature(ReplayBuffer).parameters}
        return cls(**settings | {"poll_interval": POLL_SECONDS})

    def _materialize_batch(self, partition_id: str, uids: list[str], snapshot: dict[str, dict]) -> KVBatchMeta:
        failed = self.failure_keys[partition_id].intersection(uids)
        if failed and not self.sync_refill_failed_groups:
            raise RuntimeError(
                f"The rollout or the reward failed for {len(failed)} of {len(uids)} prompts. The cause is in the log "
                "under 'Error in _run_prompt'. To train on despite such failures, set "
                "trainer.v1.sampler.sync_refill_failed_groups=True."
            )
        return super()._materialize_batch(partition_id, uids, snapshot)
