"""The agent loop of a method that gives some rollouts another view. The row that it stores has the clean images."""

from functools import partial
from types import SimpleNamespace
from typing import Any

from verl.experimental.agent_loop.agent_loop import AgentLoopOutput
from verl.experimental.agent_loop.single_turn_agent_loop import SingleTurnAgentLoop
from verl.workers.rollout.llm_server import LLMServerClient
from verl.workers.rollout.replica import TokenOutput

from verl_pepo.methods.loading import chosen
from verl_pepo.workers.rollout import VIEWED
from verl_pepo.workers.views import OTHER_IMAGE, Viewer, step_seed


class ViewedLoop(SingleTurnAgentLoop):
    """veRL builds a loop for each response, and numbers those of a group with `session_id`."""

    server_manager: Any

    async def run(self, sampling_params: dict[str, Any], **row: Any) -> AgentLoopOutput:
        if view := chosen(self.config.algorithm).rollout_views(self.rollout_config.n)[row["session_id"]]:
            number, total = row["global_steps"], row[VIEWED]
            seed = step_seed(self.config.data.get("seed"), number)
            viewer = Viewer(view, self.processor, {}, seed, number, total, self.apply_chat_template_kwargs)
            self.server_manager = SimpleNamespace(generate=partial(self._generate, self.server_manager, viewer, row))
        return await super().run(sampling_params, **row)

    async def _generate(
        self, server: LLMServerClient, viewer: Viewer, row: dict[str, Any], **request: Any
    ) -> TokenOutput:
        messages = list(row["raw_prompt"])
        viewer.check_only_prompt_has_images(messages)
        if request["image_data"] and viewer.view.absent:
            request |= {"prompt_ids": viewer.prompt_without_images(messages), "image_data": None}
        elif request["image_data"]:
            change = partial(viewer.images, messages, [row["session_id"]], row.get(OTHER_IMAGE))
            request["image_data"] = await self.loop.run_in_executor(None, change)
        return await server.generate(**request)
