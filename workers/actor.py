"""veRL's worker for the actor, rollout and reference roles, on our engine."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, wraps
from importlib import import_module
from typing import Any

import ray
from omegaconf import DictConfig
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_name
from verl.workers.config import TrainingWorkerConfig
from verl.workers.engine_workers import ActorRolloutRefWorker, TrainingWorker

from verl_pepo.config.plan import StepPlan
from verl_pepo.config.savings import Savings
from verl_pepo.cpu import frozen_weights, return_freed_memory
from verl_pepo.gpus import avoid_cudnn_attention, precision
from verl_pepo.models.features import FeatureCache
from verl_pepo.patches import equal_length_batches
from verl_pepo.pieces import Speller
from verl_pepo.workers.engine import MODEL_TYPE
from verl_pepo.workers.loss import with_terms
from verl_pepo.workers.passes import measure
from verl_pepo.workers.savings.engine import SAVING_MODEL_TYPE
from verl_pepo.workers.savings.machine_cache import MachineCache
from verl_pepo.workers.savings.single_pass import SinglePass
from verl_pepo.workers.signals import PLAN


class PepoTrainingWorker(TrainingWorker):
    """Holds one model: the actor or the reference."""

    loss_fn: Callable

    def __init__(
        self,
        config: TrainingWorkerConfig,
        savings: Savings,
        store: FeatureCache,
        freeze_vision_tower: bool = False,
        rollout: DictConfig | None = None,
    ) -> None:
        avoid_cudnn_attention()
        if config.engine_config.strategy == "megatron":
            import_module("verl_pepo.workers.megatron.engine")
        saves = savings.change_the_engine
        super().__init__(replace(config, model_type=SAVING_MODEL_TYPE if saves else MODEL_TYPE))
        self.engine.freeze_vision_tower = freeze_vision_tower
        if rollout:
            self.engine.rollout_dtype = precision(rollout.dtype)
            self.engine.has_own_rollout = rollout.name == "transformers"
        self._caches_images, self._store = savings.picture_cache, store
        self._speller = Speller(self.model_config.tokenizer)
        self._measured: dict[str, Tensor] = {}  # by the latest update, in the single pass
        self.updates_begun = 0  # those that have reached the optimizer; the others have left the weights alone
        if saves:
            self.engine.use_savings(savings, store)

    def infer_batch(self, data: TensorDict) -> TensorDict | None:
        """Returns log-probs, and the signals of the batch's plan. The reference's batch has no plan."""
        plan: StepPlan | None = tu.pop(data, PLAN, default=None)
        if plan and plan.single_pass:  # the update has measured them
            columns, self._measured = self._measured, {}
            if not self.engine.is_mp_src_rank_with_outputs():
                return None
            return tu.get_tensordict(columns | self.engine.timing_of(columns), {"metrics": {}})
        data, infer = self._start_pass(data), super().infer_batch
        if not plan:
            return infer(data)

        def infer_view(rows: TensorDict) -> TensorDict | None:
            with self._store.for_one_step():
                return infer(rows)

        return measure(data, plan, self.model_config.processor, infer, infer_view)

    def train_mini_batch(self, data: TensorDict) -> TensorDict:
        plan: StepPlan | None = tu.pop(data, PLAN, default=None)
        policy_loss, earlier_steps = self.loss_fn, self.engine.optimizer_steps
        try:
            if plan:
                self.loss_fn = with_terms(policy_loss, plan.run, self._speller)
            if not (plan and plan.single_pass):
                return super().train_mini_batch(self._start_pass(data))
            self.loss_fn = single = SinglePass(plan, data, self.loss_fn, self._speller)
            with nullcontext() if single.entropy_in_loss else self.engine.entropy_without_gradient():
                output = super().train_mini_batch(self._start_pass(data))
            self._measured = single.measured()
            return output
        finally:
            self.loss_fn = policy_loss
            if self.engine.optimizer_steps > earlier_steps:
                self.updates_begun += 1

    def _start_pass(self, data: TensorDict) -> TensorDict:
        if self._caches_images:
            self.engine.picture_cache.start_pass(not tu.get_non_tensor_data(data, "no_lora_adapter", default=False))
        return equal_length_batches.repair(data)


def updates_begun(process: Any) -> int:
    """Runs in one of veRL's Ray actors, which holds a worker for each role, and returns the actor's count."""
    (actor,) = (worker.actor for worker in process.worker_dict.values() if getattr(worker, "actor", None))
    return actor.updates_begun


class PepoActorRolloutRefWorker(ActorRolloutRefWorker):
    def __init__(self, config: DictConfig, role: str, **kwargs: Any) -> None:
        super().__init__(config, role, **kwargs)
        savings = Savings.recorded(config)
        is_shared = savings.picture_cache and savings.picture_cache_megabytes and ray.is_initialized()
        store = FeatureCache(MachineCache.open(savings.picture_cache_megabytes) if is_shared else None)
        self.ref_worker_cls = partial(PepoTrainingWorker, savings=savings, store=store)
        self.actor_worker_cls = partial(
            self.ref_worker_cls,
            freeze_vision_tower=config.actor.freeze_vision_tower,
            rollout=config.rollout,
        )
        self._may_share_tower = get_device_name() == "cpu" and config.actor.strategy == config.ref.strategy == "fsdp2"

    @wraps(ActorRolloutRefWorker.compute_ref_log_prob)  # which tells Ray how to deal out the batch
    def compute_ref_log_prob(self, data: TensorDict) -> TensorDict:
        if self._may_share_tower and self.actor:
            frozen_weights.share(self.ref.engine.tower_weights, self.actor.engine.module, self.ref.engine.module)
            return_freed_memory()
        self._may_share_tower = False
        return super().compute_ref_log_prob(data)


class PepoActorRolloutWorker(PepoActorRolloutRefWorker):
    """The actor and its rollout, when the reference has a worker group of its own."""

    def __init__(self, config: DictConfig, role: str, **kwargs: Any) -> None:
        super().__init__(config, "actor_rollout", **kwargs)
