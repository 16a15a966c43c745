"""The rollout's end on the driver: it starts a server beside each actor rank."""

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from verl.plugin.platform import get_platform
from verl.workers.rollout.replica import RolloutReplica

from verl_pepo.workers.rollout.adapter import server_name
from verl_pepo.workers.rollout.server import TransformersServer


class TransformersReplica(RolloutReplica):
    async def launch_servers(self) -> None:
        (worker,) = self.workers
        platform = get_platform()
        resource = platform.ray_resource_name()
        node, device = await worker.__ray_call__.remote(
            lambda _: (
                ray.get_runtime_context().get_node_id(),
                ray.get_runtime_context().get_accelerator_ids()[resource][0],
            )
        )
        env = dict.fromkeys(platform.ray_noset_envvars(), "1") | {platform.visible_devices_envvar(): str(device)}
        self._server_address = server_name(self.replica_rank)
        self._server_handle = (
            ray.remote(TransformersServer)
            .options(
                name=self._server_address,
                scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
                runtime_env={"env_vars": env},
                max_concurrency=self.max_concurrency,
            )
            .remote(self.config, self.model_config, self.replica_rank)
        )
        self.servers = [self._server_handle]

    async def start_profile(self, **kwargs: object) -> None:
        """The server has no profiler; the actor's is unaffected."""

    async def stop_profile(self) -> None:
        """The server has no profiler; the actor's is unaffected."""
