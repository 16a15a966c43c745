"""One training step, as the driver runs it. `_step_once` is the whole of it."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from transfer_queue import KVBatchMeta
from verl.utils.debug import marked_timer

from verl_pepo.config.plan import Plan, StepPlan
from verl_pepo.pieces import Speller
from verl_pepo.settings import TrainerOptions, ulysses_size
from verl_pepo.trainer.batch import (
    check_rewards_are_finite,
    padded,
    real_keys,
    reward_only,
    truncated_masked,
    with_plan,
)
from verl_pepo.trainer.credit import StepCredit
from verl_pepo.trainer.early_reference import EarlyReference
from verl_pepo.trainer.grouping import grouped_order, spread_order
from verl_pepo.trainer.resilience import Resilient
from verl_pepo.trainer.shaded_replies import save_shaded_replies

logger = logging.getLogger(__name__)

Metrics = dict[str, float]


class Stepping(Resilient):
    """The methods that start with `_compute_` and `_update_` are veRL's. Rows stay in its queue; a batch names them."""

    plan: Plan
    options: TrainerOptions
    _end_tokens: set[int]
    _speller: Speller
    _early_reference: EarlyReference | None = None
    _skipped_updates = 0  # in a row

    def _step_once(self, metrics: Metrics, timing_raw: Metrics, sample_batch_size: int) -> KVBatchMeta:
        """Sample, score, measure, estimate, update, log. veRL's loop then saves and gives the rollout the weights."""
        # Sample: the rollout writes a group of responses to each prompt.
        with marked_timer("gen", timing_raw):
            batch = self._sample(sample_batch_size, metrics)

        # Score: each response gets its reward. The rows are then dealt to the actor's ranks.
        batch = self._score(batch, metrics, timing_raw)
        batch = self._balance_batch(batch, metrics=metrics)
        plan = self._plan_of_step(batch)

        # Measure: the actor's log-probs and the method's signals, in a pass for the clean images and one for each view.
        # In the single pass, which is PEPO's default, the update's own forward pass gives them.
        if not plan.single_pass:
            with marked_timer("old_log_prob", timing_raw):
                batch = self._measure(batch, plan, metrics)
        if self.use_reference_policy:
            with marked_timer("ref", timing_raw):
                self._refer(batch, metrics)
        if self.use_critic:
            with marked_timer("values", timing_raw):
                batch = self._compute_values(batch, metrics=metrics)

        # Estimate: each response's advantage within its group, and then, from the registered estimator, each token's.
        with marked_timer("adv", timing_raw):
            batch = self._compare_in_groups(batch, metrics, has_log_probs=not plan.single_pass)
            self._spread_teaching_rows(batch)
            credit = StepCredit(batch, plan, self._speller) if plan.needs_credit and not plan.single_pass else None
            if credit:
                credit.apply_weights()

        # Update: the policy loss and the method's terms. In the single pass, the actor first applies the weights.
        if self.use_critic:
            with marked_timer("update_critic", timing_raw):
                batch = self._update_critic(batch, metrics=metrics)
        if self.global_steps >= self.config.trainer.critic_warmup:
            with marked_timer("update_actor", timing_raw):
                batch = self._update(batch, plan, metrics)

        # Log: the method's metrics. After the single pass, they come from what the actor has kept.
        if plan.single_pass:
            with marked_timer("old_log_prob", timing_raw):
                batch = self._collect_from_update(batch, plan, metrics)
            credit = StepCredit(batch, plan, self._speller) if plan.needs_credit else None
        if credit:
            self._log(batch, credit, metrics)
        return batch

    def _sample(self, prompts: int, metrics: Metrics) -> KVBatchMeta:
        """Waits for the rollout's groups, for which veRL has sent the prompts. DAPO's buffer asks for more."""
        self.on_sample_begin()
        batch, found = self.replay_buffer.sample(
            global_steps=self.global_steps, partition_id="train", batch_size=prompts
        )
        metrics.update(found)
        batch.extra_info["temperature"] = self.config.actor_rollout_ref.rollout.temperature
        self.on_sample_end()
        return batch

    def _score(self, batch: KVBatchMeta, metrics: Metrics, timing_raw: Metrics) -> KVBatchMeta:
        """The reward workers have scored each response as it ended. A reward model on the actor's GPUs runs now."""
        if self.reward_loop_manager.reward_loop_worker_handles is None:
            with marked_timer("reward", timing_raw):
                batch = self._compute_reward_colocate(batch, metrics=metrics)
        if part := self.config.algorithm.get("reward_part"):
            reward_only(batch, part)
        check_rewards_are_finite(batch)
        return batch

    def _balance_batch(self, batch: KVBatchMeta, metrics: Metrics, **options: object) -> KVBatchMeta:
        batch = super()._balance_batch(batch, metrics, **options)
        if self.plan.savings.shared_prompts:
            ranks, group_size = self.actor_rollout_wg.world_size, self.config.actor_rollout_ref.rollout.n
            dealt = grouped_order(batch.keys, batch.tags, ranks, self._rows_per_update, group_size)
            tokens = [sum(batch.tags[row]["seq_len"] for row in rows) for rows in dealt]
            metrics |= {"global_seqlen/balanced_min": min(tokens), "global_seqlen/balanced_max": max(tokens)}
            batch.reorder([row for rows in dealt for row in rows])
        return batch

    def _plan_of_step(self, batch: KVBatchMeta) -> StepPlan:
        return StepPlan(
            self.plan,
            self.global_steps,
            self.total_training_steps,
            logs_similarity=self.options.log_similarity or self._shades_responses,
            # An agent loop that gives several rows for a response can make a step of several updates.
            single_pass=self.plan.savings.single_pass and len(batch) <= self._rows_per_update,
        )

    def _measure(self, batch: KVBatchMeta, plan: StepPlan, metrics: Metrics) -> KVBatchMeta:
        with with_plan(batch, plan):
            return self._compute_old_log_prob(batch, metrics=metrics)

    def _refer(self, batch: KVBatchMeta, metrics: Metrics) -> None:
        """Stores the reference's log-probs. On GPUs of its own, it has begun while the rollout sampled."""
        if early := self._early_reference:
            metrics["perf/early_reference_fraction"] = early.finish(batch, self.replay_buffer.partitions["train"])
        else:
            self._compute_ref_log_prob(batch, metrics=metrics)

    def _compare_in_groups(self, batch: KVBatchMeta, metrics: Metrics, has_log_probs: bool) -> KVBatchMeta:
        """Has veRL give every token its response's advantage: GRPO's, or that of an estimator of veRL's own."""
        changes: dict[str, str | None] = {}
        if self.plan.method.changes_update:
            changes["algorithm.adv_estimator"] = "grpo"
        if not has_log_probs:
            changes["algorithm.rollout_correction"] = None
        with self._verl_reading(changes):
            return self._compute_advantage(batch, metrics=metrics)

    def _spread_teaching_rows(self, batch: KVBatchMeta) -> None:
        """A rank skips only as many rows without advantage as every other, so each gets an equal share of them."""
        ranks = self.actor_rollout_wg.world_size // ulysses_size(self.config.actor_rollout_ref.actor)
        if self.plan.savings.zero_advantages and ranks > 1 and len(batch) <= self._rows_per_update:
            teaches = padded(batch, "advantages").any(1).tolist()
            if not all(teaches):
                batch.reorder(spread_order(batch.keys, teaches, ranks))

    def _update(self, batch: KVBatchMeta, plan: StepPlan, metrics: Metrics) -> KVBatchMeta:
        with with_plan(batch, plan), self._without_truncated(batch, metrics):
            batch = self._update_actor(batch, metrics=metrics)
        if math.isfinite(metrics["actor/grad_norm"]):
            self._skipped_updates = 0
        else:
            self._skipped_updates += 1
            logger.warning("Step %d: the gradient is not finite, so the update was skipped.", self.global_steps)
        return batch

    @contextmanager
    def _without_truncated(self, batch: KVBatchMeta, metrics: Metrics) -> Iterator[None]:
        if not self.config.algorithm.get("mask_truncated"):
            yield
            return
        with truncated_masked(batch, self.config.actor_rollout_ref.rollout.response_length, self._end_tokens) as count:
            metrics["dapo/truncated_fraction"] = count / len(real_keys(batch))
            if metrics["dapo/truncated_fraction"] == 1:
                logger.warning(
                    "Step %d: every response reached data.max_response_length, so algorithm.mask_truncated leaves "
                    "nothing to learn from.",
                    self.global_steps,
                )
            yield

    def _collect_from_update(self, batch: KVBatchMeta, plan: StepPlan, metrics: Metrics) -> KVBatchMeta:
        """The actor answers with what it kept and runs no pass. veRL then adds the metrics that need log-probs."""
        self._measure(replace(batch, fields=["responses"], extra_info={}), plan, metrics)
        return self._compare_in_groups(batch, metrics, has_log_probs=True)

    def _log(self, batch: KVBatchMeta, credit: StepCredit, metrics: Metrics) -> None:
        credit.log(metrics)
        if self._shades_responses:
            save_shaded_replies(self.config, self.global_steps, batch, credit.factors(), self.processor)

    @property
    def _rows_per_update(self) -> int:
        workers = self.config.actor_rollout_ref
        return workers.actor.ppo_mini_batch_size * workers.rollout.n

    @property
    def _shades_responses(self) -> bool:
        steps = self.options.shaded_replies_freq
        return steps > 0 and (self.global_steps % steps == 0 or self.global_steps == self.total_training_steps)
