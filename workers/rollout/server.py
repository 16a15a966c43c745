"""The rollout's Ray actor: it samples veRL's single requests in one batch, and answers each as soon as it ends.

It is a process of its own because veRL replaces the model classes' `forward` in the actor's, and sampling does
not work with the replacement.
"""

import asyncio
import hashlib
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from transformers import AutoModelForImageTextToText
from verl.utils.config import omega_conf_to_dataclass
from verl.utils.device import get_device_name, get_torch_device
from verl.workers.rollout.replica import TokenOutput

from verl_pepo.cpu import return_freed_memory
from verl_pepo.cpu.shared_weights import Mapped
from verl_pepo.gpus import precision
from verl_pepo.models import family_of
from verl_pepo.sampling import Rendered, Request, Sampled, Sampling
from verl_pepo.sampling.generation import Batch, Generator
from verl_pepo.workers.rollout.adapter import Packed, unpack
from verl_pepo.workers.rollout.weights import RolloutWeights
from verl_pepo.workers.savings.machine_cache import MachineCache

# A batch starts when no request has arrived for this long.
_QUIET_SECONDS = 0.1


@dataclass(eq=False)
class _Waiting:
    request: Request
    length: int  # of the prompt
    sampling: Sampling
    group: bytes  # equal for the responses to one prompt
    result: asyncio.Future[Sampled]

    def settle(self, outcome: Sampled | Exception) -> None:
        if self.result.cancelled():
            return
        if isinstance(outcome, Exception):
            self.result.set_exception(outcome)
        else:
            self.result.set_result(outcome)


class TransformersServer:
    def __init__(self, config: Any, model_config: Any, replica_rank: int) -> None:
        self._config = config
        # torch runs in this one thread. With a second team of threads, OpenMP would sleep between any two operations.
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(self._load, omega_conf_to_dataclass(model_config)).result()
        self._replica_rank = replica_rank
        self._version: int | None = None
        self._awake = asyncio.Event()
        if not config.free_cache_engine:
            self._awake.set()
        self._sampling = asyncio.Lock()  # held by the running batch
        self._times_asked: Counter[bytes] = Counter()
        self._waiting: list[_Waiting] = []
        self._batcher: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()  # held by the running batch, or by a pause
        self._paused = False
        self._pauses_waiting = 0

    def _load(self, model_config: Any) -> None:
        config = self._config
        model = AutoModelForImageTextToText.from_pretrained(
            model_config.local_path,
            config=model_config.hf_config,
            dtype=precision(config.dtype),
            attn_implementation="sdpa",
        )
        takes_adapter = model_config.lora_rank > 0 and not model_config.lora.get("merge")
        self._weights = RolloutWeights(model, get_device_name(), takes_adapter, config.free_cache_engine)
        self._generator = Generator(model, model_config.processor, config.max_num_batched_tokens)
        self._generator.encoder.cache.machine = MachineCache.find()
        share = config.gpu_memory_utilization * get_torch_device().mem_get_info()[1]
        token_bytes = family_of(model.config).cache_values_per_token(model.config) * model.dtype.itemsize
        self._cache_tokens = (share - self._weights.nbytes) / token_bytes

    async def generate(
        self,
        prompt_ids: list[int],
        sampling_params: dict[str, Any],
        request_id: str,
        image_data: list[Any] | None = None,
        video_data: list[Any] | None = None,
        mm_processor_kwargs: dict[str, Any] | None = None,
    ) -> TokenOutput:
        params = dict(sampling_params)
        wants_log_probs = params.pop("logprobs", False)
        if params.pop("repetition_penalty", 1.0) != 1.0:
            raise ValueError("The transformers rollout has no repetition penalty.")
        room = self._config.prompt_length + self._config.response_length - len(prompt_ids)
        max_tokens = params.pop("max_tokens", max(1, min(self._config.response_length, room)))
        # Later turns have less room, each its own. They still share a batch.
        sampling = Sampling(max(max_tokens, self._config.response_length), ignore_eos=self._config.ignore_eos, **params)
        images, videos = image_data or [], video_data or []
        group, seed = self._group_and_seed(prompt_ids, images, videos, sampling)
        prompt = Rendered(images=images, videos=videos, options=dict(mm_processor_kwargs or {}))
        request = Request(prompt, seed, prompt_ids, max_tokens)

        result = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(request, len(prompt_ids), sampling, group, result))
        if self._batcher is None or self._batcher.done():
            self._batcher = asyncio.create_task(self._serve_waiting())
        response = await result
        return TokenOutput(
            token_ids=response.token_ids,
            log_probs=response.log_probs if wants_log_probs else None,
            stop_reason="completed",
            extra_fields={"global_steps": self._version},
        )

    async def abort_all_requests(self, **_: Any) -> None:
        """Pauses after the running responses, so that none mixes two versions of the weights."""
        if not self._paused:
            self._pauses_waiting += 1
            try:
                await self._turn.acquire()
            finally:
                self._pauses_waiting -= 1
            self._paused = True

    async def resume_generation(self) -> None:
        if self._paused:
            self._paused = False
            self._turn.release()

    async def sleep(self) -> None:
        """Gives the device's memory to the actor, after the running responses. Later requests wait."""
        if self._config.free_cache_engine:
            self._awake.clear()
            async with self._sampling:
                self._weights.release()
                get_torch_device().empty_cache()

    def wake_up(self, tags: Sequence[str]) -> None:
        """veRL asks for the weights' memory, sends the weights, and then asks for the cache, which lets us sample."""
        self._weights.restore()
        if "kv_cache" in tags:
            if not self._weights.is_whole:
                raise RuntimeError("The rollout was woken without new weights, and it keeps none while it sleeps.")
            self._awake.set()

    def load_packed(self, weights: dict[str, Packed]) -> None:
        self.load_weights({name: unpack(packed) for name, packed in weights.items()})

    def load_weights(self, weights: dict[str, Tensor]) -> None:
        if self._thread.submit(self._weights.load, weights).result():
            self._generator.encoder.forget()

    def load_mapped(self, places: dict[str, Mapped]) -> None:
        if self._weights.adopt({name: place.tensor() for name, place in places.items()}):
            self._generator.encoder.forget()

    def load_adapter(self, config: dict[str, Any], weights: dict[str, Packed]) -> None:
        unpacked = {name: unpack(packed) for name, packed in weights.items()}
        if self._thread.submit(self._weights.load_adapter, config, unpacked).result():
            self._generator.encoder.forget()

    def finish_loading(self, version: int) -> None:
        self._weights.finish_loading()
        self._version = version
        self._times_asked.clear()

    def _group_and_seed(
        self, prompt_ids: list[int], images: list, videos: list, sampling: Sampling
    ) -> tuple[bytes, int]:
        """The n-th response to a prompt under one version of the weights has one seed, in whatever order they come.

        This digest decides every sample of a seeded run, so it stays apart from the caches', which may change.
        """
        digest = hashlib.sha256(repr((prompt_ids, sampling)).encode())
        for image in images:
            digest.update(image.tobytes())
        for frames, metadata in videos:
            digest.update(frames.numpy().tobytes() + repr(metadata).encode())
        prompt = digest.digest()
        self._times_asked[prompt] += 1
        digest.update(repr((self._config.seed, self._replica_rank, self._version, self._times_asked[prompt])).encode())
        return prompt, int.from_bytes(digest.digest()[:7])

    async def _serve_waiting(self) -> None:
        while self._waiting:
            seen = 0
            while seen < len(self._waiting) < 2 * self._config.max_num_seqs:  # so that its groups are likely whole
                seen = len(self._waiting)
                await asyncio.sleep(_QUIET_SECONDS)
            await self._awake.wait()
            async with self._turn, self._sampling:
                await self._sample(self._waiting[0].sampling)
            if not self._waiting:
                return_freed_memory()

    async def _sample(self, sampling: Sampling) -> None:
        """Runs a batch until it is empty. An error fails the requests that are in it."""
        batch, running, places = Batch(self._generator, sampling), set[_Waiting](), 0
        try:
            while (joining := self._joining(sampling, running, places)) or running:
                running.update(joining)
                places = max(places, len(running))
                self._waiting = [waiting for waiting in self._waiting if waiting not in running]
                requests = {waiting: waiting.request for waiting in joining}
                finished = await asyncio.wrap_future(self._thread.submit(batch.advance, requests))
                for waiting, response in finished.items():
                    running.remove(waiting)
                    waiting.settle(response)
        except Exception as error:
            for waiting in running:
                waiting.settle(error)

    def _joining(self, sampling: Sampling, running: set[_Waiting], places: int) -> list[_Waiting]:
        """Returns the requests for the free places, group by group. The cache has grown to `places` so far.

        An empty batch takes one request, and then as many as keep the weights and the cache within
        `gpu_memory_utilization`. None joins if the oldest request needs another batch, which would otherwise starve.
        """
        free = self._config.max_num_seqs - len(running)
        is_open = free and self._awake.is_set() and not self._pauses_waiting
        if not (is_open and self._waiting and self._waiting[0].sampling == sampling):
            return []
        prompts = {waiting.group: waiting.length for waiting in running}
        groups: dict[bytes, list[_Waiting]] = {group: [] for group in prompts}
        for waiting in self._waiting:
            if waiting.sampling == sampling:
                groups.setdefault(waiting.group, []).append(waiting)
        joining = [waiting for group in groups.values() for waiting in group][:free]
        for count, waiting in enumerate(joining):
            prompts[waiting.group] = waiting.length
            responses = max(places, len(running) + count + 1) * sampling.max_tokens
            if (running or count) and len(prompts) * max(prompts.values()) + responses > self._cache_tokens:
                return joining[:count]
        return joining
