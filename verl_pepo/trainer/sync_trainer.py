"""veRL's synchronous trainer, with our actor worker and the signals that PEPO's estimators need."""

import logging
import math
import time
from collections import defaultdict
from numbers import Real
from statistics import fmean

import ray
import transfer_queue as tq
from omegaconf import DictConfig
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.utils import Role
from verl.trainer.ppo.v1.replay_buffer import ReplayBuffer
from verl.trainer.ppo.v1.trainer_base import register_trainer
from verl.trainer.ppo.v1.trainer_sync import PPOTrainerSync

from verl_pepo.algorithm.schedule import strength_at
from verl_pepo.errors import UserError
from verl_pepo.patches import file_logger_truncation
from verl_pepo.trainer import estimators
from verl_pepo.trainer.checks import check_method, check_model
from verl_pepo.trainer.sampler import StrictReplayBuffer
from verl_pepo.trainer.settings import ESTIMATORS, TRAINER_MODE, PepoSettings
from verl_pepo.workers.actor import PepoActorRolloutRefWorker
from verl_pepo.workers.signals import REQUEST, SECONDS, SIMILARITY, SimilarityRequest

logger = logging.getLogger(__name__)


@register_trainer(TRAINER_MODE)
class PepoTrainer(PPOTrainerSync):
    def __init__(self, config: DictConfig) -> None:
        check_method(config)
        n_layers = check_model(config).get_text_config().num_hidden_layers
        self.settings = PepoSettings.read(config.algorithm)
        self.uses_pepo = config.algorithm.adv_estimator in ESTIMATORS
        self.request = SimilarityRequest(self.settings.layers(n_layers), self.settings.measure)
        # The name has found this class; the base class compares it with "sync" to choose its behaviour.
        config.trainer.v1.trainer_mode = "sync"
        super().__init__(config)

    def _build_replay_buffer(self) -> ReplayBuffer:
        buffer = super()._build_replay_buffer()
        return StrictReplayBuffer.replacing(buffer) if type(buffer) is ReplayBuffer else buffer

    def _init_resource_pool_mgr(self) -> None:
        super()._init_resource_pool_mgr()
        for role in self.role_worker_mapping.keys() - {Role.Critic}:
            self.role_worker_mapping[role] = ray.remote(PepoActorRolloutRefWorker)

    def _init_dataloader(self) -> None:
        super()._init_dataloader()
        if not self.steps_per_epoch:
            raise UserError(
                f"data.train_batch_size={self.config.data.train_batch_size} is more than the "
                f"{len(self.train_dataset)} training rows. Lower it, or add rows."
            )
        # veRL also stops at total_epochs, which would leave lambda and the learning rate short of their ends.
        epochs = math.ceil(self.total_training_steps / self.steps_per_epoch)
        if epochs > self.config.trainer.total_epochs:
            logger.warning("trainer.total_training_steps=%d takes %d epochs.", self.total_training_steps, epochs)
            self.config.trainer.total_epochs = epochs

    def on_init_end(self) -> None:
        super().on_init_end()
        if self.global_steps:
            file_logger_truncation.apply()

    def _compute_old_log_prob(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        if not self.uses_pepo:
            return super()._compute_old_log_prob(batch, metrics)
        batch.extra_info[REQUEST] = self.request
        batch = super()._compute_old_log_prob(batch, metrics)
        batch.extra_info.pop(REQUEST, None)
        return batch

    def _compute_advantage(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        if not self.uses_pepo:
            return super()._compute_advantage(batch, metrics)
        start = time.perf_counter()
        data = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=[SIMILARITY, SECONDS, "entropy"])
        signals = estimators.StepSignals(
            keys=batch.keys,
            similarity=data[SIMILARITY].to_padded_tensor(0.0),
            entropy=data["entropy"].to_padded_tensor(0.0),
            strength=strength_at(
                self.global_steps, self.total_training_steps, self.settings.schedule, self.settings.strength
            ),
        )
        seconds = {
            "timing_s/pepo_transfer": time.perf_counter() - start,
            "timing_s/pepo_similarity": float(data[SECONDS].values().max()),
        }
        with estimators.provide(signals):
            batch = super()._compute_advantage(batch, metrics)
        metrics.update(signals.metrics, **seconds)
        metrics["timing_s/pepo_weights"] = sum(seconds.values()) + signals.metrics["timing_s/pepo_gate"]
        if signals.metrics.get("pepo/text_only_fraction") == 1:
            logger.warning("Step %d has no image in any prompt, so all of PEPO's weights are 1.", self.global_steps)
        return batch

    def _compute_metrics(
        self, batch: KVBatchMeta, metrics: dict, timing_raw: dict, global_steps: int, epoch: int
    ) -> None:
        super()._compute_metrics(batch, metrics, timing_raw, global_steps, epoch)
        metrics.update(_reward_components(batch))


def _reward_components(batch: KVBatchMeta) -> dict[str, float]:
    """The mean of each number that the reward function returned; veRL logs them for validation only."""
    keys = [key for key, tag in zip(batch.keys, batch.tags, strict=True) if not tag.get("is_padding")]
    components = defaultdict(list)
    for extra in tq.kv_batch_get(keys, batch.partition_id, select_fields=["extra_fields"]).pop("extra_fields").tolist():
        for name, value in extra.get("reward_extra_info", {}).items():
            if isinstance(value, Real):
                components[f"reward/{name}"].append(float(value))
    return {name: fmean(values) for name, values in components.items()}
