"""veRL's colocated trainers, with our actor worker and a method."""

import logging
import math
from dataclasses import replace
from statistics import fmean
from typing import Any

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
from verl.utils import tensordict_utils as tu
from verl.utils.config import omega_conf_to_dataclass

from verl_pepo.errors import UserError
from verl_pepo.launch.checks.method import check_method
from verl_pepo.launch.checks.workers import check_workers
from verl_pepo.launch.data_settings import given_response
from verl_pepo.launch.resolve import apply, fit_to_model, shown_as
from verl_pepo.launch.tools import check_tools_reach_the_model, tool_settings
from verl_pepo.models.chat import end_tokens, response_tokens
from verl_pepo.patches import file_logger_truncation, printed_secrets
from verl_pepo.settings import (
    ASYNC_TRAINER_MODE,
    TRAINER_MODE,
    logs_similarity,
    max_batches,
    reference_gpus,
    shaded_replies_freq,
)
from verl_pepo.trainer.batch import (
    asking,
    check_rewards_are_finite,
    cut_off,
    group_of,
    real_keys,
    reward_only,
    reward_values,
    truncated_masked,
)
from verl_pepo.trainer.grouping import grouped_order
from verl_pepo.trainer.method import MethodDriver
from verl_pepo.trainer.progress import Progress, say_resumed, say_validation
from verl_pepo.trainer.resilience import Resilient
from verl_pepo.trainer.reward_watch import RewardWatch
from verl_pepo.trainer.sampler import replace_buffer
from verl_pepo.trainer.shaded_replies import save_shaded_replies
from verl_pepo.trainer.tool_use import ToolUse
from verl_pepo.workers.actor import PepoActorRolloutRefWorker, PepoActorRolloutWorker
from verl_pepo.workers.rollout import GIVEN_RESPONSE
from verl_pepo.workers.savings.single_pass import MEASURED
from verl_pepo.workers.signals import REQUEST

logger = logging.getLogger(__name__)

# veRL skips an update whose gradient is not finite. float16's loss scaling can cause a few in a row.
_MAX_SKIPPED_UPDATES = 10


class _Pepo(Resilient):
    _has_begun = False

    def __init__(self, config: DictConfig) -> None:
        printed_secrets.apply_to_trackers()
        check_method(config)
        check_workers(config)
        apply(config, tool_settings(config))
        self.method = MethodDriver(config, fit_to_model(config))
        self._tool_use = ToolUse() if config.get("tools") else None
        for_verl = {
            # The name has found this class; the base class compares it with "sync" to choose its behaviour.
            "trainer.v1.trainer_mode": config.trainer.v1.trainer_mode.removeprefix("pepo_"),
        }
        apply(config, for_verl)
        self._skipped_updates = 0
        self._progress = Progress(self.method.checked.samples)
        self._watch = RewardWatch(config.actor_rollout_ref.rollout.response_length)
        super().__init__(config)

    def _init_tokenizer(self) -> None:
        model = omega_conf_to_dataclass(self.config.actor_rollout_ref.model)
        self.tokenizer, self.processor = model.tokenizer, model.processor
        self._end_tokens = end_tokens(model.tokenizer, model.generation_config)
        check_tools_reach_the_model(self.config)

    def _build_replay_buffer(self) -> ReplayBuffer:
        limit = max_batches(self.config.algorithm)
        # veRL would say that the limit is ignored.
        with shown_as(self.config, {"algorithm.filter_groups.max_num_gen_batches": 0} if limit else {}):
            return replace_buffer(super()._build_replay_buffer(), limit)

    def _init_resource_pool_mgr(self) -> None:
        super()._init_resource_pool_mgr()
        for role in self.role_worker_mapping.keys() - {Role.Critic}:
            self.role_worker_mapping[role] = ray.remote(PepoActorRolloutRefWorker)
        if gpus := reference_gpus(self.config):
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
            apply(self.config, {"trainer.total_epochs": epochs})

    def on_init_end(self) -> None:
        super().on_init_end()
        if self.global_steps:
            file_logger_truncation.apply()
            say_resumed(self.global_steps)
        if self.global_steps >= self.total_training_steps:
            logger.warning("The run has already taken its %d steps. Nothing is left to train.", self.global_steps)

    def _fetch_one_gen_batch(self) -> TensorDict:
        prompts = super()._fetch_one_gen_batch()
        if not (checked := self.method.checked).samples:
            columns = {name: tu.get(prompts, name) for name in ("raw_prompt", "reward_model", "extra_info")}
            rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
            texts = [given_response(self.config, checked, row) for row in rows]
            # Here, since the agent loop's threads share one tokenizer, and this call changes its settings.
            tokens = [response_tokens(self.processor, text) for text in texts]
            tu.assign_non_tensor_stack(prompts, GIVEN_RESPONSE, tokens)
            tu.assign_non_tensor_stack(prompts, "agent_name", [GIVEN_RESPONSE] * len(texts))
        return prompts

    def _balance_batch(self, batch: KVBatchMeta, metrics: dict, **options: Any) -> KVBatchMeta:
        if part := self.config.algorithm.get("reward_part"):
            reward_only(batch, part)
        batch = super()._balance_batch(batch, metrics, **options)
        workers = self.config.actor_rollout_ref
        if workers.savings.shared_prompts:
            ranks, n = self.actor_rollout_wg.world_size, workers.rollout.n
            dealt = grouped_order(batch.keys, batch.tags, ranks, workers.actor.ppo_mini_batch_size * n, n)
            tokens = [sum(batch.tags[row]["seq_len"] for row in rows) for rows in dealt]
            metrics |= {"global_seqlen/balanced_min": min(tokens), "global_seqlen/balanced_max": max(tokens)}
            batch.reorder([row for rows in dealt for row in rows])
        return batch

    @property
    def _shades_responses(self) -> bool:
        steps = shaded_replies_freq(self.config)
        return steps > 0 and (self.global_steps % steps == 0 or self.global_steps == self.total_training_steps)

    @property
    def _log_prob_requests(self) -> dict[str, Any]:
        return self.method.log_prob_requests(self.global_steps, logs_similarity(self.config) or self._shades_responses)

    def _takes_single_pass(self, batch: KVBatchMeta) -> bool:
        """An agent loop that gives several rows for a response can make a step of several updates."""
        workers = self.config.actor_rollout_ref
        return workers.savings.single_pass and len(batch) <= workers.actor.ppo_mini_batch_size * workers.rollout.n

    def _compute_old_log_prob(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        if self._takes_single_pass(batch):
            return batch
        with asking(batch, self._log_prob_requests):
            return super()._compute_old_log_prob(batch, metrics)

    def _compute_advantage(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        check_rewards_are_finite(batch)
        if not self._takes_single_pass(batch):
            return self._credited(batch, metrics, after_update=False)
        # Its metrics need the old log-probs, so they wait until after the update.
        with shown_as(self.config, {"algorithm.rollout_correction": None}):
            return self._group_advantages(batch, metrics)

    def _group_advantages(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        with shown_as(self.config, {"algorithm.adv_estimator": "grpo"} if self.method.checked.changes_update else {}):
            return super()._compute_advantage(batch, metrics)

    def _credited(self, batch: KVBatchMeta, metrics: dict, after_update: bool) -> KVBatchMeta:
        batch = self._group_advantages(batch, metrics)
        checked, measured = self.method.checked, REQUEST in self._log_prob_requests
        if checked.changes_update or measured:
            step, credit = self.method.give_credit(
                batch, self.global_steps, self.total_training_steps, measured, metrics, after_update
            )
            if self._shades_responses:
                save_shaded_replies(
                    self.config, self.global_steps, batch, checked.factors(step, credit), self.processor
                )
        return batch

    def _update_actor(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        requests = self.method.update_requests()
        if is_single := self._takes_single_pass(batch):
            requests |= self._log_prob_requests
            requests |= self.method.single_pass_request(self.global_steps, self.total_training_steps)
        with asking(batch, requests):
            batch = self._update_without_truncated(batch, metrics)
        if is_single:
            super()._compute_old_log_prob(replace(batch, fields=["responses"], extra_info={MEASURED: True}), metrics)
            batch = self._credited(batch, metrics, after_update=True)
        if math.isfinite(metrics["actor/grad_norm"]):
            self._skipped_updates = 0
        else:
            self._skipped_updates += 1
            logger.warning("Step %d: the gradient is not finite, so the update was skipped.", self.global_steps)
        return batch

    def step(self, metrics: dict, timing_raw: dict) -> KVBatchMeta:
        batch = super().step(metrics, timing_raw)
        if self._skipped_updates == _MAX_SKIPPED_UPDATES:
            raise FloatingPointError(f"The gradient was not finite in {_MAX_SKIPPED_UPDATES} steps in a row.")
        return batch

    def _update_without_truncated(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        if not self.config.algorithm.get("mask_truncated"):
            return super()._update_actor(batch, metrics)
        limit = self.config.actor_rollout_ref.rollout.response_length
        with truncated_masked(batch, limit, self._end_tokens) as count:
            metrics["dapo/truncated_fraction"] = count / len(real_keys(batch))
            if metrics["dapo/truncated_fraction"] == 1:
                logger.warning(
                    "Step %d: every response reached data.max_response_length, so algorithm.mask_truncated leaves "
                    "nothing to learn from.",
                    self.global_steps,
                )
            return super()._update_actor(batch, metrics)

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
        if self.method.checked.samples and not self._watch.has_judged:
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

    def on_train_begin(self) -> None:
        super().on_train_begin()
        self._has_begun = True


@register_trainer(TRAINER_MODE)
class PepoTrainer(_Pepo, PPOTrainerSync):
    pass


@register_trainer(ASYNC_TRAINER_MODE)
class PepoAsyncTrainer(_Pepo, PPOTrainerColocateAsync):
    pass
