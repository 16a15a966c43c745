"""veRL sends each response to the least busy server, so every server reads every prompt and encodes every image.

With the Transformers rollout, the requests for one prompt that are under way together go to one server.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from verl_pepo.digests import media_digest


@dataclass
class _Route:
    request_id: str  # veRL's balancer keeps the requests with one id on one server


def apply(verl_module: Any) -> None:
    original = verl_module.LLMServerClient.generate
    routes: WeakValueDictionary[str, _Route] = WeakValueDictionary()

    async def generate(self: Any, request_id: str, *, prompt_ids: list[int], **more: Any) -> Any:
        rollout = self.config.actor_rollout_ref.rollout
        if rollout.name == "transformers":
            prompt = media_digest(prompt_ids, more.get("image_data") or (), more.get("video_data") or ()).hex()
            route = routes.setdefault(prompt, _Route(prompt if rollout.get("full_determinism") else request_id))
            request_id = route.request_id
        return await original(self, request_id, prompt_ids=prompt_ids, **more)

    verl_module.LLMServerClient.generate = generate
