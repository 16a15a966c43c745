"""Sampling with vLLM, in this process."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import torch
from transformers import PreTrainedConfig

from verl_pepo.errors import UserError
from verl_pepo.gpus import INSTALL_GPU, check_vllm_can_compile, usable_gpus
from verl_pepo.models.chat import banned_tokens
from verl_pepo.models.lora import VLLM_RANKS
from verl_pepo.models.placeholders import collapse_placeholders
from verl_pepo.models.prompts import expand_videos
from verl_pepo.patches import loopback_rendezvous, patch_vllm_models, vllm_cpu_distribution
from verl_pepo.sampling import Engine, Protocol, Request, Sampled
from verl_pepo.sampling.prompts import Prompter

_ENVIRONMENT = {
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "VLLM_WORKER_MULTIPROC_METHOD": "spawn",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_LOGGING_STREAM": "ext://sys.stderr",  # the table is on standard output
    "VLLM_USE_FLASHINFER_SAMPLER": "0",  # vLLM's warm-up would compile it with nvcc, for a top-p that we never ask for
}
_CPU_ENVIRONMENT = {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
_CPU_OPTIONS = {"enforce_eager": True, "distributed_executor_backend": "uni", "skip_mm_profiling": True}
# eval's own flags and its record stand for these.
_FIXED_OPTIONS = {"model", "tokenizer", "dtype", "mm_processor_kwargs", "generation_config", "seed", "enable_lora"}


class Backend:
    batch_size = 512

    def __init__(self, engine: Engine, prompter: Prompter) -> None:
        if find_spec("vllm") is None:
            raise UserError(f"vLLM is not installed. {INSTALL_GPU} Or add --backend transformers.")
        if fixed := _FIXED_OPTIONS & engine.options.keys():
            raise UserError(f"`eval` sets vLLM's {min(fixed)} itself. Take it out of --vllm-kwargs.")
        on_cpu = not torch.cuda.is_available()
        for name, value in (_ENVIRONMENT | (_CPU_ENVIRONMENT if on_cpu else {})).items():
            os.environ.setdefault(name, value)
        if on_cpu:
            vllm_cpu_distribution.apply()
        else:
            check_vllm_can_compile(usable_gpus(), engine.options, "Or add --backend transformers.")
        from peft import LoraConfig
        from vllm import LLM, EngineArgs
        from vllm.lora.request import LoRARequest
        from vllm.platforms import current_platform

        if on_cpu and not current_platform.is_cpu():
            raise UserError("This build of vLLM needs a GPU, and there is none. Add --backend transformers.")
        if unknown := engine.options.keys() - EngineArgs.__dataclass_fields__.keys():
            raise UserError(f"vLLM has no option '{min(unknown)}'. Correct --vllm-kwargs.")
        options: dict[str, Any] = {
            "max_model_len": engine.max_length,
            "limit_mm_per_prompt": {"image": engine.max_images, "video": engine.max_videos},
            # vLLM encodes a video in one batch.
            **({"max_num_batched_tokens": max(engine.max_length, 8192)} if engine.max_videos else {}),
            **(_CPU_OPTIONS if on_cpu else {}),
            **engine.options,
        }
        self._adapter = None
        if engine.adapter:
            rank = LoraConfig.from_pretrained(engine.adapter).r
            options |= {"enable_lora": True, "max_lora_rank": min(size for size in VLLM_RANKS if size >= rank)}
            self._adapter = LoRARequest("policy", 1, engine.adapter)
        fixes = prompter.family.config_fixes(PreTrainedConfig.get_config_dict(engine.weights)[0])
        options["hf_overrides"] = fixes | options.get("hf_overrides", {})
        loopback_rendezvous.apply()
        patch_vllm_models()
        self._llm = LLM(
            engine.weights,
            dtype=engine.dtype,
            mm_processor_kwargs=prompter.processor_kwargs,
            generation_config="vllm",  # a checkpoint's own defaults, such as a repetition penalty, are not the protocol
            **options,
        )
        self._prompter, processor = prompter, prompter.processor
        self._banned = dict.fromkeys(banned_tokens(processor, prompter.config), -100.0)

    def sample(self, requests: Sequence[Request], protocol: Protocol) -> list[Sampled]:
        from vllm import SamplingParams

        common = {"temperature": protocol.temperature, "logit_bias": self._banned, "detokenize": False}
        params = [
            SamplingParams(seed=request.seed, max_tokens=request.max_tokens or protocol.max_tokens, **common)
            for request in requests
        ]
        prompts = list(map(self._prompt, requests))
        outputs = self._llm.generate(prompts, params, use_tqdm=False, lora_request=self._adapter)
        responses = [output.outputs[0] for output in outputs]
        return [Sampled(list(response.token_ids), response.finish_reason == "length") for response in responses]

    def _prompt(self, request: Request) -> dict[str, Any]:
        prompt, processor = request.prompt, self._prompter.processor
        options = self._prompter.options_for(prompt)
        if request.token_ids is None:
            token_ids = processor.tokenizer(expand_videos(processor, prompt.text, prompt.videos, options)).input_ids
            if prompt.videos:
                token_ids = collapse_placeholders(processor, token_ids, [], prompt.videos, options)
        else:
            token_ids = collapse_placeholders(processor, request.token_ids, prompt.images, prompt.videos, options)
        media = {kind: items for kind, items in (("image", prompt.images), ("video", list(prompt.videos))) if items}
        given = {"multi_modal_data": media, "mm_processor_kwargs": prompt.options}
        return {"prompt_token_ids": token_ids} | {name: value for name, value in given.items() if value}
