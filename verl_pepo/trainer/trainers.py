"""veRL's colocated trainers, set up with our workers and our step, and what they log beside it."""

import logging
import math
from statistics import fmean

import ray
import transfer_queue as tq
from omegaconf import DictConfig
from tensordict import TensorDict
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.utils import Role
from verl.trainer.ppo.v1.replay_buffer import ReplayBuffer
from verl.trainer.ppo.v1.trainer_base import register_trainer
from verl.trainer.ppo.v1.trainer_colocate_async import PPOTrainerColocateAsync
from verl.trainer.ppo.v1.trainer_sync import PPOTrainerSync
from verl.utils.config import omega_conf_to_dataclass

from verl_pepo.config.checks.model import read_model_config
from verl_pepo.config.plan import StepPlan, make_plan
from verl_pepo.config.resolve import resolve_for_script, writable
from verl_pepo.errors import UserError
from verl_pepo.models.chat import end_tokens
from verl_pepo.patches import file_logger_truncation, printed_secrets, repeated_pixels
from verl_pepo.pieces import Speller
from verl_pepo.settings import ASYNC_TRAINER_MODE, TRAINER_MODE, max_batches, trainer_options
from verl_pepo.trainer.batch import cut_off, group_of, real_keys, reward_values
from verl_pepo.trainer.early_reference import EarlyReference
from verl_pepo.trainer.progress import Progress, say_resumed, say_validation
from verl_pepo.trainer.prompts import add_columns
from verl_pepo.trainer.reward_watch import RewardWatch
from verl_pepo.trainer.sampler import StrictReplayBuffer, replace_buffer
from verl_pepo.trainer.step import Stepping
from verl_pepo.trainer.tool_use import ToolUse
from verl_pepo.workers import status
from verl_pepo.workers.actor import PepoActorRolloutRefWorker, PepoActorRolloutWorker

logger = logging.getLogger(__name__)

# veRL skips an update whose gradient is not finite. float16's loss scaling can cause a few in a row.
_MAX_SKIPPED_UPDATES = 10


class _Pepo(Stepping):
    _has_begun = False

    def __init__(self, config: DictConfig) -> None:
        printed_secrets.apply_to_trackers()
        repeated_pixels.apply_to_storage_units()
        if not status.has_launcher():
            resolve_for_script(config)
        self.plan, self.options = make_plan(config, read_model_config(config)[1]), trainer_options(config)
        self._tool_use = ToolUse() if config.get("tools") else None
        self._progress = Progress(self.plan.method.samples)
        self._watch = RewardWatch(config.actor_rollout_ref.rollout.response_length)
        super().__init__(config)

    def _init_tokenizer(self) -> None:
        model = omega_conf_to_dataclass(self.config.actor_rollout_ref.model)
        self.tokenizer, self.processor = model.tokenizer, model.processor
        self._speller = Speller(model.tokenizer)
        self._end_tokens = end_tokens(model.tokenizer, model.generation_config)

    def _build_replay_buffer(self) -> ReplayBuffer:
        limit = max_batches(self.config.algorithm)
        # veRL would say that the limit is ignored.
        with self._verl_reading({"algorithm.filter_groups.max_num_gen_batches": 0} if limit else {}):
            return replace_buffer(super()._build_replay_buffer(), limit)

    def _init_resource_pool_mgr(self) -> None:
        super()._init_resource_pool_mgr()
        for role in self.role_worker_mapping.keys() - {Role.Critic}:
            self.role_worker_mapping[role] = ray.remote(PepoActorRolloutRefWorker)
        if gpus := self.options.ref_gpus_per_node:
            # veRL builds a group for the reference when the actor's role is `Actor`.
            del self.role_worker_mapping[Role.ActorRolloutRef]
            self.role_worker_mapping[Role.Actor] = ray.remote(PepoActorRolloutWorker)
            self.role_worker_mapping[Role.RefPolicy] = ray.remote(PepoActorRolloutRefWorker)
            self.mapping[Role.Actor], self.mapping[Role.RefPolicy] = self.mapping.pop(Role.ActorRolloutRef), "ref_pool"
            self.resource_pool_manager.resource_pool_spec["ref_pool"] = [gpus] * self.config.trainer.nnodes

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
            self.config = writable(self.config, {"trainer.total_epochs": epochs})

    def on_init_end(self) -> None:
        super().on_init_end()
        if self.global_steps:
            file_logger_truncation.apply()
            say_resumed(self.global_steps)
        if self.global_steps >= self.total_training_steps:
            logger.warning("The run has already taken its %d steps. Nothing is left to train.", self.global_steps)

    def _fetch_one_gen_batch(self) -> TensorDict:
        prompts = super()._fetch_one_gen_batch()
        plan = StepPlan(self.plan, self.global_steps, self.total_training_steps)
        add_columns(prompts, plan, self.config, self.processor, self.train_dataset)
        return prompts

    def step(self, metrics: dict, timing_raw: dict) -> KVBatchMeta:
        batch = super().step(metrics, timing_raw)
        if self._skipped_updates == _MAX_SKIPPED_UPDATES:
            raise FloatingPointError(f"The gradient was not finite in {_MAX_SKIPPED_UPDATES} steps in a row.")
        return batch

    def _add_metrics(
        self, batch: KVBatchMeta, metrics: dict, timing_raw: dict, step: int, epoch: int
    ) -> dict[str, list[float]]:
        super()._add_metrics(batch, metrics, timing_raw, step, epoch)
        # veRL logs the reward's components for validation only.
        components = reward_values(real_keys(batch), batch.partition_id)
        metrics.update({f"reward/{name}": fmean(values) for name, values in components.items()})
        if self._tool_use:
            metrics.update(self._tool_use.metrics(batch))
        return components

    def _compute_metrics(
        self, batch: KVBatchMeta, metrics: dict, timing_raw: dict, global_steps: int, epoch: int
    ) -> None:
        components = self._add_metrics(batch, metrics, timing_raw, global_steps, epoch)
        self._progress.step(global_steps, self.total_training_steps, metrics)
        if any(name.startswith("val-core/") for name in metrics):
            say_validation(global_steps, metrics)
        if self.plan.method.samples and not self._watch.has_judged:
            self._watch_rewards(batch, components)

    def _watch_rewards(self, batch: KVBatchMeta, components: dict[str, list[float]]) -> None:
        keys, limit = real_keys(batch), self.config.actor_rollout_ref.rollout.response_length
        data = tq.kv_batch_get(keys, batch.partition_id, select_fields=["responses", "rm_scores"])
        self._watch.add_step(
            groups=[group_of(key) for key in keys],
            rewards=[float(scores.sum()) for scores in data["rm_scores"].unbind()],
            parts=components,
            cut_off=cut_off(data["responses"], limit, self._end_tokens),
            is_last=self.global_steps >= self.total_training_steps,
        )

    def _validate(self) -> dict[str, float]:
        metrics = super()._validate()
        if not self._has_begun:  # later ones follow their step's line
            say_validation(self.global_steps, metrics)
        return metrics

    def _refer_and_go_on(self, rows: KVBatchMeta) -> None:
        """A rollout that stalls after an early pass must still count as one, which lets the watchdog save."""
        phase = self._phase
        self._compute_ref_log_prob(rows, metrics={})
        self._enter(phase)

    def on_train_begin(self) -> None:
        super().on_train_begin()
        self._has_begun = True
        if self.options.ref_gpus_per_node and isinstance(self.replay_buffer, StrictReplayBuffer):
            reference = self.config.actor_rollout_ref.ref
            size = 1 if reference.log_prob_use_dynamic_bsz else reference.log_prob_micro_batch_size_per_gpu
            self._early_reference = EarlyReference(self._refer_and_go_on, size * self.ref_policy_wg.world_size)
            self.replay_buffer.while_sampling = self._early_reference.begin


@register_trainer(TRAINER_MODE)
class PepoTrainer(_Pepo, PPOTrainerSync):
    pass


@register_trainer(ASYNC_TRAINER_MODE)
class PepoAsyncTrainer(_Pepo, PPOTrainerColocateAsync):
    pass
