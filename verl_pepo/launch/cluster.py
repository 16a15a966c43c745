"""Questions and orders to the nodes of a running Ray cluster."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ray
from omegaconf import DictConfig
from ray._private.state import jobs
from ray.actor import ActorHandle
from ray.experimental import internal_kv
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from verl_pepo.checkpoints.run_folder import RECORD
from verl_pepo.config.checks.model import read_model_config
from verl_pepo.errors import UserError
from verl_pepo.gpus import gpu_memories
from verl_pepo.launch import host_memory
from verl_pepo.launch.environment import CPUS_PER_RANK, cpus_needed
from verl_pepo.launch.shape import Shape
from verl_pepo.launch.token_budget import budget_settings, open_budgets
from verl_pepo.settings import Changes, trainer_options
from verl_pepo.workers import status
from verl_pepo.workers.failures import describe
from verl_pepo.workers.process_registry import ProcessRegistry
from verl_pepo.workers.stacks import worker_stacks

logger = logging.getLogger(__name__)

_ANSWER_SECONDS, _CLEARING_SECONDS = 300, 8
_LAUNCHES = "verl_pepo_launch/"  # in Ray's key-value store: the job of each launch that has not been cleared


def on_every_node(function: Callable[[], Any], seconds: float = _ANSWER_SECONDS) -> list[tuple[dict, Any]]:
    """Returns each live node with what `function` returns there, or with the error that it raises."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    task: Any = ray.remote(function)
    calls = [
        task.options(
            num_cpus=0, max_retries=0, scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        ).remote()
        for node in nodes
    ]
    ray.wait(calls, num_returns=len(calls), timeout=seconds)
    answers = []
    for node, call in zip(nodes, calls, strict=True):
        try:
            answers.append((node, ray.get(call, timeout=1)))
        except ray.exceptions.RayError as error:
            answers.append((node, error))
    return answers


def stacks(launch: str, seconds: float) -> list[tuple[str, str]]:
    found = []
    for node, answer in on_every_node(lambda: worker_stacks(launch), seconds):
        on_node = [("no answer", f"{describe(answer)}\n")] if isinstance(answer, Exception) else answer
        found += [(f"{heading}, on {node['NodeManagerAddress']}", text) for heading, text in on_node]
    return found


def enrol_launch(launch: str) -> None:
    """Notes this launch's job, and clears the launches whose jobs have ended without doing so."""
    ended = {job["JobID"] for job in jobs() if job["IsDead"]}
    for key in internal_kv._internal_kv_list(_LAUNCHES):
        if (internal_kv._internal_kv_get(key) or b"").decode() in ended:
            _clear(key.decode().removeprefix(_LAUNCHES))
    internal_kv._internal_kv_put(_LAUNCHES + launch, ray.get_runtime_context().get_job_id())


def clear_launch(launch: str, driver: ActorHandle) -> None:
    """Ends the workers with their driver, and on each node whatever outlives them."""
    on_every_node(lambda: ProcessRegistry(launch).note_all(), _CLEARING_SECONDS)
    ray.kill(driver)
    _clear(launch)


def _clear(launch: str) -> None:
    answers = on_every_node(lambda: ProcessRegistry(launch).clear(), _CLEARING_SECONDS)
    if not any(isinstance(answer, Exception) for _, answer in answers):  # or the next launch tries again
        status.forget(launch)
        internal_kv._internal_kv_del(_LAUNCHES + launch)


def cluster_budgets(config: DictConfig, overrides: Sequence[str]) -> Changes:
    """Returns the open token budgets for the cluster's smallest GPU, since any node may get a rank."""
    if not (keys := open_budgets(config, overrides)):
        return {}
    ask = (lambda: [host_memory.available()]) if config.trainer.device == "cpu" else gpu_memories
    answers = [answer for node, answer in on_every_node(ask) if node["Resources"].get("GPU")]
    if not all(isinstance(answer, list) and answer for answer in answers):
        logger.warning("A node does not tell its memory, so a micro-batch gets room for two rows. Set %s.", keys[0])
        return dict.fromkeys(keys, 2 * (config.data.max_prompt_length + config.data.max_response_length))
    shape = Shape.of(read_model_config(config)[1], config.actor_rollout_ref.model)
    return budget_settings(config, overrides, shape, min(map(min, answers)))


def check_cluster(config: DictConfig) -> None:
    """Too few devices on a node would leave the job waiting, and an unshared folder would scatter its shards."""
    needed = config.trainer.n_gpus_per_node + trainer_options(config).ref_gpus_per_node
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    gpus, cpus = ([int(node.get(kind, 0)) for node in nodes] for kind in ("GPU", "CPU"))
    if sum(count // needed for count in gpus) < config.trainer.nnodes:
        raise UserError(
            f"The run needs {config.trainer.nnodes} node(s) with {needed} GPU(s) each, and the cluster's nodes have "
            f"{gpus}. Lower trainer.nnodes or trainer.n_gpus_per_node, or add nodes."
        )
    places = sum(min(n_gpus, n_cpus // CPUS_PER_RANK) // needed for n_gpus, n_cpus in zip(gpus, cpus, strict=True))
    if places < config.trainer.nnodes or sum(cpus) < cpus_needed(config):
        raise UserError(
            f"veRL reserves {CPUS_PER_RANK} of Ray's CPUs beside each GPU and {cpus_needed(config)} in all, and the "
            f"cluster's nodes have {cpus}. Start them with a higher --num-cpus, which may exceed their cores."
        )
    record = Path(config.trainer.default_local_dir, RECORD)

    def sees_the_run() -> bool:
        import verl_pepo  # noqa: F401

        return record.exists()

    for node, answer in on_every_node(sees_the_run):
        address = node["NodeManagerAddress"]
        if isinstance(answer, Exception):
            raise UserError(
                f"Node {address} cannot run this package ({describe(answer)}). Install it on every node, or submit "
                "with --working-dir. `verl-pepo doctor` checks them all."
            )
        if not answer:
            raise UserError(
                f"Node {address} cannot see {record.parent}. Set trainer.default_local_dir to storage that all "
                "nodes share."
            )
