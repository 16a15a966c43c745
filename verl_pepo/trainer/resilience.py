"""The driver's part in surviving faults: signs of life, saves that a kill cannot tear, and saving before it ends."""

import logging
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import ray
import transfer_queue as tq
from omegaconf import DictConfig
from tensordict import TensorDict
from transfer_queue import KVBatchMeta
from verl.trainer.ppo.v1.trainer_base import DAPO_FILTERED_REWARD_COUNTS_KEY, PPOTrainer
from verl.utils import tensordict_utils as tu

from verl_pepo.checkpoints import run_folder
from verl_pepo.config.resolve import writable
from verl_pepo.errors import UserError
from verl_pepo.patches import silent_polling
from verl_pepo.settings import Changes
from verl_pepo.storage import flush_tree
from verl_pepo.trainer.batch import group_of
from verl_pepo.workers import failures, status
from verl_pepo.workers.actor import updates_begun

logger = logging.getLogger(__name__)

_SLEEP_SECONDS = 60
_ANSWER_SECONDS = 20  # a rank that is silent for longer waits for one that has failed
_ASYNC_SAVE = "actor_rollout_ref.actor.checkpoint.async_save"


class _Stop(Exception):
    """Leaves veRL's loop at a point where the weights are those of a finished step."""


class Resilient(PPOTrainer):
    """Goes in front of one of veRL's trainers. A subclass that logs metrics of its own adds them in `_add_metrics`.

    A step counts as finished once its update is done. veRL then saves, hands over the weights, validates and logs.
    """

    config: DictConfig
    train_dataloader: Any
    checkpoint_callback: Any
    _rollout_moe_lb_metrics_accumulator: Any

    _phase = status.START_UP
    _finished_step = _saved_step = _prompts_in_step = _updates = 0
    _is_updating = _critic_is_ahead = _holds_responses = _rollout_is_awake = False
    _data_position: dict | None = None  # after the finished step, once the next has begun to draw prompts
    _unlogged: tuple[KVBatchMeta, dict] | None = None

    def __init__(self, config: DictConfig) -> None:
        trainer = config.trainer
        self._folder = Path(trainer.default_local_dir).absolute()
        self._variants: dict[tuple, DictConfig] = {}
        only_one = trainer.get("remove_previous_ckpt_in_save")
        limits = {role: f"max_{role}_ckpt_to_keep" for role in ("actor", "critic")}
        self._to_keep = {role: 1 if only_one else trainer.get(key) for role, key in limits.items()}
        # veRL would delete an old checkpoint before the new one is whole.
        for_verl: Changes = {f"trainer.{key}": None for key in (*limits.values(), "remove_previous_ckpt_in_save")}
        # The name has found our class; the base class compares it with "sync" to choose its behaviour.
        for_verl["trainer.v1.trainer_mode"] = trainer.v1.trainer_mode.removeprefix("pepo_")
        status.advance(status.START_UP, 0)
        super().__init__(writable(config, for_verl))
        if hasattr(self.replay_buffer, "_sync_metadata_from_transfer_queue"):  # a user's own sampler need not poll
            silent_polling.apply(self.replay_buffer, self._on_poll)

    @contextmanager
    def _verl_reading(self, changes: Changes) -> Iterator[None]:
        """Within this block, veRL reads a copy of its config with `changes`, where it would misread our values."""
        config, key = self.config, tuple(changes.items())
        if changes and key not in self._variants:
            self._variants[key] = writable(config, changes)
        self.config = self._variants.get(key, config)
        try:
            yield
        finally:
            self.config = config

    def _add_metrics(self, batch: KVBatchMeta, metrics: dict, timing_raw: dict, step: int, epoch: int) -> Any:
        """Completes a step's metrics, and does nothing else: a step that is saved gets two calls."""
        super()._compute_metrics(batch, metrics, timing_raw, step, epoch)

    # Signs of life

    def _enter(self, phase: str) -> None:
        self._phase = phase
        status.advance(phase, self.global_steps, self._saved_step != self._finished_step)

    def _on_poll(self, has_advanced: bool) -> None:
        """Each response that arrives is an advance, and each poll of the replay buffer is a chance to stop."""
        if has_advanced:
            self._enter(self._phase)
        self._stop_if_asked()

    def _load_checkpoint(self) -> None:
        status.advance(status.START_UP, 0)
        super()._load_checkpoint()
        self._finished_step = self._saved_step = self.global_steps
        self._enter(status.START_UP)

    def on_step_begin(self) -> None:
        self._unlogged, self._prompts_in_step, self._step_began = None, 0, time.perf_counter()
        if self._saved_step != self._finished_step:
            self._data_position = deepcopy(self.train_dataloader.state_dict())
        self._enter(status.ROLLOUT)
        self._stop_if_asked()
        super().on_step_begin()

    def on_sample_begin(self) -> None:
        self._enter(status.ROLLOUT)
        super().on_sample_begin()

    def on_sample_end(self) -> None:
        super().on_sample_end()
        self._rollout_is_awake, self._holds_responses = False, True

    def _compute_reward_colocate(self, batch: KVBatchMeta, metrics: dict | None = None) -> KVBatchMeta:
        self._enter("reward")
        return super()._compute_reward_colocate(batch, metrics)

    def _compute_old_log_prob(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        self._stop_if_asked()
        self._enter("log-prob pass")
        return super()._compute_old_log_prob(batch, metrics)

    def _compute_ref_log_prob(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        self._stop_if_asked()
        self._enter("reference pass")
        return super()._compute_ref_log_prob(batch, metrics)

    def _compute_advantage(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        self._stop_if_asked()
        self._is_updating = True
        return super()._compute_advantage(batch, metrics)

    def _update_actor(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        self._enter("update")
        batch = super()._update_actor(batch, metrics)
        self._updates += 1
        self._finish_step()
        return batch

    def _update_critic(self, batch: KVBatchMeta, metrics: dict) -> KVBatchMeta:
        self._critic_is_ahead = True
        return super()._update_critic(batch, metrics)

    def step(self, metrics: dict, timing_raw: dict) -> KVBatchMeta:
        batch = super().step(metrics, timing_raw)
        self._finish_step()  # the actor is not updated while a critic warms up
        self._unlogged, self._is_updating = (batch, metrics), False
        self._stop_if_asked(between_steps=True)
        return batch

    def _finish_step(self) -> None:
        self._finished_step, self._data_position, self._critic_is_ahead = self.global_steps, None, False
        self._holds_responses = False
        self._enter(self._phase)

    def on_step_end(self) -> None:
        self._enter("weight sync")
        super().on_step_end()
        self._rollout_is_awake = True

    def on_validate_begin(self) -> None:
        self._enter(status.VALIDATION)
        super().on_validate_begin()

    # Resuming as if nothing had happened

    def on_init_end(self) -> None:
        super().on_init_end()
        trainer, step = self.config.trainer, self.global_steps
        logged = run_folder.read_metrics(self._folder).get(step) if step and status.has_launcher() else None
        if logged and not trainer.get("val_only"):
            was_due = trainer.test_freq > 0 and (step % trainer.test_freq == 0 or step >= self.total_training_steps)
            was_done = any(name.startswith("val-") for name in logged)
            self.config = writable(self.config, {"trainer.val_before_train": was_due and not was_done})

    def _fetch_one_gen_batch(self) -> TensorDict:
        """veRL's names for the groups are random. With a number in front, they sort as the data came."""
        prompts = super()._fetch_one_gen_batch()
        names = [f"{self._prompts_in_step + row:08}-{name}" for row, name in enumerate(tu.get(prompts, "uid"))]
        tu.assign_non_tensor_stack(prompts, "uid", names)
        self._prompts_in_step += len(names)
        return prompts

    def _balance_batch(self, batch: KVBatchMeta, metrics: dict, **options: Any) -> KVBatchMeta:
        """The rows come in the order in which they finished, which would decide their mini-batches and the rounding."""
        responses = tq.kv_batch_get(batch.keys, batch.partition_id, select_fields=["responses"])["responses"].unbind()
        places = [(group_of(key), tokens.tolist()) for key, tokens in zip(batch.keys, responses, strict=True)]
        batch.reorder(sorted(range(len(places)), key=places.__getitem__))
        return super()._balance_batch(batch, metrics, **options)

    # Stopping

    def fit(self, agent_loop_manager: Any) -> None:
        try:
            super().fit(agent_loop_manager)
        except _Stop:
            self._save_to_stop()
            self._shutdown_dump_executor()
        except Exception:
            try:
                if self._phase != status.SAVE:  # a failed save would only fail again
                    self._save_to_stop()
            except Exception as error:
                logger.warning("Step %d could not be saved: %s", self._finished_step, failures.describe(error))
            raise
        self._enter("shutdown")

    def _stop_if_asked(self, between_steps: bool = False) -> None:
        """The asynchronous trainer would lose the responses that it has taken, so it finishes its step if it can."""
        if self._is_updating:
            return
        loses_nothing = between_steps or self._saved_step == self._finished_step or self.trainer_mode == "sync"
        if status.is_asked_to_stop(after_failure=True) or (loses_nothing and status.is_asked_to_stop()):
            raise _Stop

    def _save_to_stop(self) -> None:
        """Saves the last finished step if the actor still holds it, and logs it if veRL has not."""
        self.global_steps, metrics = self._finished_step, None
        if self._unlogged:
            try:
                metrics = self._metrics_so_far()
            except Exception as error:  # which may be the very failure, and must not cost the weights
                logger.warning("Step %d has no metrics: %s", self.global_steps, failures.describe(error))
        if self._saved_step != self._finished_step and self._actor_is_whole():
            self._enter(status.SAVE)
            if self._rollout_is_awake and self.config.actor_rollout_ref.rollout.free_cache_engine:
                # An offloaded actor returns to the GPU to be saved. A rollout that hangs must not prevent the attempt.
                freeing = threading.Thread(target=self._put_rollout_to_sleep, daemon=True)
                freeing.start()
                freeing.join(_SLEEP_SECONDS)
            if self.trainer_mode != "sync":
                self._requeue_failed_prompts()
            elif position := self._data_position:
                self.train_dataloader = SimpleNamespace(state_dict=lambda: position)
            self._save(metrics)
        if metrics and self.global_steps not in run_folder.read_metrics(self._folder):
            self.logger.log(data=metrics, step=self.global_steps)

    def _put_rollout_to_sleep(self) -> None:
        with suppress(ray.exceptions.RayError):  # a rollout that has died has freed its memory already
            self.checkpoint_manager.abort_replicas()
            self.checkpoint_manager.sleep_replicas()

    def _actor_is_whole(self) -> bool:
        """Whether every rank is alive and free, and none has begun to change the finished step's weights."""
        asked = [worker.__ray_call__.remote(updates_begun) for worker in self.actor_rollout_wg.workers]
        while asked and not self._critic_is_ahead:
            answered, asked = ray.wait(asked, timeout=_ANSWER_SECONDS)
            try:
                if not answered or ray.get(answered[0]) != self._updates:
                    return False
            except ray.exceptions.RayActorError:
                return False
        return not asked

    def _requeue_failed_prompts(self) -> None:
        """The asynchronous trainer saves its queue, and samples the pending prompts again when it resumes."""
        if self._holds_responses:
            logger.warning("The prompts of step %d are skipped, since they have left the queue.", self.global_steps + 1)
        for partition, tags in (tq.kv_list() or {}).items():
            if partition != "train" and tags:
                tq.kv_clear(keys=list(tags), partition_id=partition)
            elif failed := [key for key, tag in tags.items() if tag.get("status") == "failure"]:
                pending = [tags[key] | {"status": "pending"} for key in failed]
                tq.kv_batch_put(keys=failed, partition_id=partition, tags=pending)

    # Saving

    def _save_checkpoint(self) -> None:
        self._save(self._metrics_so_far() if self._unlogged else None)

    def _save(self, metrics: dict[str, Any] | None) -> None:
        self._enter(status.SAVE)
        step = self.global_steps
        self._save_and_mark(step, metrics)
        self._saved_step = step
        for role, keep in self._to_keep.items():
            if keep:
                run_folder.prune(self._folder, keep, role)

    def _save_and_mark(self, step: int, metrics: dict[str, Any] | None) -> None:
        callback = self.checkpoint_callback
        try:
            with run_folder.saving(self._folder, step, metrics) as checkpoint:
                # Told that the save is asynchronous, veRL leaves the marker alone.
                self.checkpoint_callback = SimpleNamespace(on_save=lambda **_: None)
                with self._verl_reading({_ASYNC_SAVE: True}):
                    super()._save_checkpoint()
                # A file's pages wait on the node that wrote them.
                workers = self.actor_rollout_wg.workers
                ray.get([worker.__ray_call__.remote(lambda _: flush_tree(checkpoint)) for worker in workers])
        except (OSError, RuntimeError, ray.exceptions.RayTaskError) as error:
            print(error)
            raise UserError(self._failed_save(step, error)) from None
        finally:
            self.checkpoint_callback = callback
        print(f"Step {step} is saved in {checkpoint}", flush=True)
        callback.on_save(trainer=self, global_step=step, checkpoint_dir=str(checkpoint), async_save=False)

    def _failed_save(self, step: int, error: Exception) -> str:
        """Torch does not say that the disk is full, only that a write failed."""
        free = shutil.disk_usage(self._folder).free
        return (
            f"Cannot save step {step} in {self._folder}, which has {free // 10**6:,} MB free: "
            f"{failures.describe(error).rstrip('.')}. If the disk or your quota is full, make room for a checkpoint. "
            f"{run_folder.how_to_go_on(self._folder)}"
        )

    def _metrics_so_far(self) -> dict[str, Any]:
        """What veRL will log for the finished step, but for its validation and some of its timings."""
        assert self._unlogged
        batch, metrics = self._unlogged[0], dict(self._unlogged[1])
        timing = {"step": time.perf_counter() - self._step_began} | self.timing_raw
        experts = deepcopy(self._rollout_moe_lb_metrics_accumulator)  # which would count the step twice
        self._add_metrics(batch, metrics, timing, self.global_steps, (self.global_steps - 1) // self.steps_per_epoch)
        self._rollout_moe_lb_metrics_accumulator = experts
        metrics.pop(DAPO_FILTERED_REWARD_COUNTS_KEY, None)
        return metrics
