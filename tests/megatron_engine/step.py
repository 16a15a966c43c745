"""The real actor worker under hardware=megatron, with the test in place of Ray and the driver."""

import multiprocessing
from types import SimpleNamespace

import torch
import torch.distributed as dist

from tests.megatron_engine.device import pretend_cuda
from tests.processes import in_ranks
from tests.workers.actor_step import ACTOR, MODEL, as_batch, nested
from verl_pepo.config.checks.megatron import check_megatron
from verl_pepo.config.resolve import fit_to_model
from verl_pepo.launch.config import load_config

ENGINE = f"{ACTOR}.megatron"
LEARNING_RATE = 1e-3
_ONE_UPDATE = (
    f"{ACTOR}.optim.lr={LEARNING_RATE}",
    f"{ACTOR}.optim.lr_scheduler_type=constant",
    f"{ACTOR}.optim.weight_decay=0.0",
    f"{ACTOR}.optim.total_training_steps=1",
    f"{ACTOR}.use_kl_loss=False",
)


def on_actor(function, model, *overrides, ranks, role="actor", float32=True, checked=True, **kwargs):
    """What `function(actor, **kwargs)` returns on each rank."""
    machine = ("hardware=megatron", f"trainer.n_gpus_per_node={ranks}")
    config = load_config([*machine, f"{MODEL}.path={model}", *_ONE_UPDATE, *overrides])
    if checked:
        check_megatron(config)
        fit_to_model(config)
    multiprocessing.set_forkserver_preload(["tests.megatron_engine.bridge", "tests.preload"])
    return in_ranks(_call, function, config, role, float32, kwargs, ranks=ranks)


def _call(function, config, role, float32, kwargs):
    return function(Actor(config, role, float32), **kwargs)


def sizes(tensor, pipeline):
    return f"{ENGINE}.tensor_model_parallel_size={tensor}", f"{ENGINE}.pipeline_model_parallel_size={pipeline}"


class Actor:
    def __init__(self, config, role, float32):
        pretend_cuda()
        from verl.workers.config import McoreEngineConfig

        import tests.megatron_engine.bridge  # noqa: F401
        from verl_pepo.workers.actor import PepoActorRolloutRefWorker

        if float32:  # veRL allows 16 bits only, whose rounding would hide a small error
            check = McoreEngineConfig.__post_init__
            McoreEngineConfig.__post_init__ = lambda self: (check(self), vars(self).update(dtype="float32"))[0]
        self.config = config
        self.worker = PepoActorRolloutRefWorker(config.actor_rollout_ref, role)
        self.worker.init_model()
        self._role = getattr(self.worker, role)
        self.engine = self._role.engine

    def signals(self, rows, algorithm):
        """The fields of the log-prob pass, for all rows, from the ranks that veRL's driver collects from."""
        from verl.workers.utils.padding import response_from_nested

        batch = self._batch(rows, calculate_entropy=True, compute_loss=False, **self._plan(algorithm))
        compute = self.worker.compute_log_prob if self._role is self.worker.actor else self.worker.compute_ref_log_prob
        out, fields = compute(batch), {}
        if out is not None:
            for name in out.keys() - {"metrics"}:
                shifted = name in ("entropy", "log_probs")
                column = response_from_nested(out[name], batch["response_mask"]) if shifted else out[name]
                fields[name] = [row.float().clone() for row in column.unbind()]
        parts = [None] * dist.get_world_size()
        dist.all_gather_object(parts, fields)
        parts = [part for part in parts if part]
        return {name: [row for part in parts for row in part[name]] for name in parts[0]}

    def update(self, rows, advantages, log_probs, algorithm=None):
        before = self.weights()
        batch = self._batch(rows, global_batch_size=len(rows), mini_batch_size=len(rows), **self._plan(algorithm))
        batch["advantages"], batch["old_log_probs"] = nested(self._mine(advantages)), nested(self._mine(log_probs))
        out = self.worker.update_actor(batch)
        return SimpleNamespace(
            change={name: weight - before[name] for name, weight in self.weights().items()},
            grad_norm=None if out is None else float(out["metrics"]["grad_norm"][0]),
        )

    def weights(self):
        """As they are sent to the rollout."""
        sent, _ = self.engine.get_per_tensor_param()
        return {name: weight.detach().to(torch.float32, copy=True) for name, weight in sent}

    def _plan(self, algorithm):
        from tests.methods.steps import plan_for
        from verl_pepo.config.plan import StepPlan
        from verl_pepo.workers.signals import PLAN

        return {PLAN: StepPlan(plan_for(algorithm, self.engine._visual_ids), 1, 1)} if algorithm else {}

    def _batch(self, rows, **extra):
        return as_batch(self._mine(rows), self._role.model_config.processor, **extra)

    def _mine(self, rows):
        share, rank = len(rows) // self.engine.get_data_parallel_size(), self.engine.get_data_parallel_rank()
        return rows[rank * share : (rank + 1) * share]
