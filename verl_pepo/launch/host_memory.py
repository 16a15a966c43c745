"""An estimate of the host's memory that a run on one machine takes."""

from omegaconf import DictConfig

from verl_pepo.gpus import GIB, precision
from verl_pepo.launch.memory import MemoryEstimate, Parts
from verl_pepo.settings import trainer_options

_PROCESS = 0.5 * GIB  # one that has imported torch and veRL
_PINNED = 1.5  # torch rounds each pinned tensor up to a power of two
_SINGLE_PROCESSES = 4  # the launcher, the driver, the queue's controller and Ray itself


def available() -> int:
    """Returns the bytes that a run may take, within a container's limit if there is one."""
    from ray._private.utils import estimate_available_memory

    return estimate_available_memory()


def peak(config: DictConfig, plan: MemoryEstimate) -> Parts:
    """Returns the larger of two peaks: while the ranks load the model, and while they train.

    On the CPU it counts the weights and the optimizer alone, so that no run which fits is refused.
    """
    workers, ranks, shape = config.actor_rollout_ref, config.trainer.n_gpus_per_node, plan.shape
    has_reference = (workers.actor.use_kl_loss or config.algorithm.use_kl_in_reward) and not plan.lora_rank
    reference_bytes = precision(workers.ref.fsdp_config.model_dtype or "bf16").itemsize
    reference = shape.weights * reference_bytes if has_reference else 0
    weights, moments = plan.stored * ranks, plan.moments * ranks
    if config.trainer.device == "cpu":
        return {"actor": weights + 1.5 * moments, "rollout": plan.rollout_weights * ranks, "reference": reference}

    helpers = workers.rollout.agent.num_workers + config.reward.num_workers
    helpers += config.transfer_queue.backend.SimpleStorage.num_data_storage_units
    processes = 2 * ranks + trainer_options(config).ref_gpus_per_node + helpers + _SINGLE_PROCESSES
    always = {"reference": reference * _PINNED, "processes": processes * _PROCESS}
    # veRL has the first rank load the model for all, unless its embeddings are tied.
    loading = {"loading the model": shape.weights * plan.weight_bytes * (ranks if shape.is_tied else 1)}
    actor = (weights if plan.offloads_weights else 0) + (moments if plan.offloads_optimizer else 0)
    tower = 0 if plan.on_vllm else shape.tower * plan.rollout_bytes
    kept = plan.rollout_weights if plan.sends_adapter else tower
    training = {"offloaded actor": actor * _PINNED, "sleeping rollout": kept * ranks}
    return max(loading, training, key=lambda parts: sum(parts.values())) | always
