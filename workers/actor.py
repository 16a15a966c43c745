"""veRL's worker for the actor, rollout and reference roles, on our engine."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import ray
from omegaconf import DictConfig
from tensordict import TensorDict
from verl.utils import tensordict_utils as tu
from verl.workers.config import TrainingWorkerConfig
from verl.workers.engine_workers import ActorRolloutRefWorker, TrainingWorker
from verl.workers.utils.padding import response_from_nested

from verl_pepo.gpus import avoid_cudnn_attention, precision
from verl_pepo.methods import MaskedLogProbs
from verl_pepo.patches import equal_length_batches
from verl_pepo.workers.engine import MODEL_TYPE
from verl_pepo.workers.loss import LOSS, with_terms
from verl_pepo.workers.masking import MASKING, Masker
from verl_pepo.workers.savings import Savings
from verl_pepo.workers.savings.image_cache import FeatureCache
from verl_pepo.workers.savings.shelf import MachineCache
from verl_pepo.workers.savings.single_pass import MEASURED, SINGLE_PASS, SinglePass
from verl_pepo.workers.signals import REQUEST


class PepoTrainingWorker(TrainingWorker):
    """Holds one model: the actor or the reference."""

    def __init__(
        self,
        config: TrainingWorkerConfig,
        savings: Savings,
        store: FeatureCache,
        freeze_vision_tower: bool = False,
        rollout_dtype: str = "bfloat16",
    ) -> None:
        avoid_cudnn_attention()
        if config.engine_config.strategy == "megatron":
            import_module("verl_pepo.workers.megatron.engine")
        super().__init__(replace(config, model_type=MODEL_TYPE))
        self.engine.freeze_vision_tower = freeze_vision_tower
        self.engine.rollout_dtype = precision(rollout_dtype)
        self._caches_images, self._store = savings.picture_cache, store
        self._measured: dict[str, Any] = {}  # by the latest update
        self.updates_begun = 0  # those that have reached the optimizer; the others have left the weights alone
        self._update_has_stepped = False
        self.engine.optimizer_step = partial(self._counted_step, self.engine.optimizer_step)
        if savings:
            self.engine.use_savings(savings, store)

    def infer_batch(self, data: TensorDict) -> TensorDict:
        if tu.pop(data, MEASURED, default=False):
            columns, self._measured = self._measured, {}
            has_output = self.engine.is_mp_src_rank_with_outputs()
            return tu.get_tensordict(columns | self.engine.timing_of(columns), {"metrics": {}}) if has_output else None
        data = self._start_pass(data)
        masking = tu.pop(data, MASKING, default=None)
        masked = masking and _with_masked_images(data, Masker(masking, self.model_config.processor))
        output = super().infer_batch(data)
        with self._store.for_one_step():
            second = super().infer_batch(masked) if masking else None
        if second is not None:
            output[MaskedLogProbs.column] = response_from_nested(second["log_probs"], data["response_mask"])
        return output

    def train_mini_batch(self, data: TensorDict) -> TensorDict:
        policy_loss: Any = self.loss_fn  # type: ignore[has-type]
        self._update_has_stepped = False
        try:
            if request := tu.pop(data, LOSS, default=None):
                self.loss_fn = with_terms(policy_loss, request)
            if not (request := tu.pop(data, SINGLE_PASS, default=None)):
                return super().train_mini_batch(self._start_pass(data))
            self.loss_fn = single = SinglePass(request, data, self.loss_fn)
            with single.running(self.engine):
                output = super().train_mini_batch(self._start_pass(data))
            self._measured = single.measured()
            return output
        finally:
            self.loss_fn = policy_loss

    def _counted_step(self, optimizer_step: Callable[[], float]) -> float:
        if not self._update_has_stepped:
            self._update_has_stepped = True
            self.updates_begun += 1
        return optimizer_step()

    def _start_pass(self, data: TensorDict) -> TensorDict:
        if self._caches_images:
            self.engine.picture_cache.start_pass(not tu.get_non_tensor_data(data, "no_lora_adapter", default=False))
        return equal_length_batches.repair(data)


def updates_begun(process: Any) -> int:
    """Runs in one of veRL's Ray actors, which holds a worker for each role, and returns the actor's count."""
    (actor,) = (worker.actor for worker in process.worker_dict.values() if getattr(worker, "actor", None))
    return actor.updates_begun


def _with_masked_images(data: TensorDict, masker: Masker) -> TensorDict:
    """The same rows, for a pass that yields only log-probs."""
    rows = zip(tu.get(data, "multi_modal_inputs"), tu.get(data, "raw_prompt"), data["responses"].unbind(), strict=True)
    inputs = [masker.inputs(clean or {}, list(messages), response.tolist()) for clean, messages, response in rows]
    masked = data.exclude(REQUEST, "multi_modal_inputs", "calculate_entropy")
    tu.assign_non_tensor_stack(masked, "multi_modal_inputs", inputs)
    return masked


class PepoActorRolloutRefWorker(ActorRolloutRefWorker):
    def __init__(self, config: DictConfig, role: str, **kwargs: Any) -> None:
        super().__init__(config, role, **kwargs)
        savings = Savings.chosen(config)
        shelves = savings.picture_cache and savings.picture_cache_megabytes and ray.is_initialized()
        store = FeatureCache(MachineCache.open(savings.picture_cache_megabytes) if shelves else None)
        self.ref_worker_cls = partial(PepoTrainingWorker, savings=savings, store=store)
        self.actor_worker_cls = partial(
            self.ref_worker_cls,
            freeze_vision_tower=config.actor.freeze_vision_tower,
            rollout_dtype=config.rollout.dtype,
        )


class PepoActorRolloutWorker(PepoActorRolloutRefWorker):
    """The actor and its rollout, when the reference has a worker group of its own."""

    def __init__(self, config: DictConfig, role: str, **kwargs: Any) -> None:
        super().__init__(config, "actor_rollout", **kwargs)
