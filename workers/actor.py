"""veRL's worker for the actor, rollout and reference roles, on our engine."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from omegaconf import DictConfig
from tensordict import TensorDict
from verl.workers.config import TrainingWorkerConfig
from verl.workers.engine_workers import ActorRolloutRefWorker, TrainingWorker

from verl_pepo.patches import equal_length_batches
from verl_pepo.workers.engine import MODEL_TYPE


class PepoTrainingWorker(TrainingWorker):
    """Holds one model: the actor or the reference."""

    def __init__(self, config: TrainingWorkerConfig, freeze_vision_tower: bool = False) -> None:
        if config.engine_config.strategy == "megatron":
            import_module("verl_pepo.workers.megatron.engine")
        super().__init__(replace(config, model_type=MODEL_TYPE))
        self.engine.freeze_vision_tower = freeze_vision_tower

    def infer_batch(self, data: TensorDict) -> TensorDict:
        return super().infer_batch(equal_length_batches.repair(data))

    def train_mini_batch(self, data: TensorDict) -> TensorDict:
        return super().train_mini_batch(equal_length_batches.repair(data))


class PepoActorRolloutRefWorker(ActorRolloutRefWorker):
    ref_worker_cls = PepoTrainingWorker

    def __init__(self, config: DictConfig, role: str, **kwargs: Any) -> None:
        super().__init__(config, role, **kwargs)
        self.actor_worker_cls = partial(PepoTrainingWorker, freeze_vision_tower=config.actor.freeze_vision_tower)


class PepoActorRolloutWorker(PepoActorRolloutRefWorker):
    """The actor and its rollout, when the reference has a worker group of its own."""

    def __init__(self, config: DictConfig, role: str, **kwargs: Any) -> None:
        super().__init__(config, "actor_rollout", **kwargs)
