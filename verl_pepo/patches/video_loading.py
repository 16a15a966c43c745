"""veRL reads a video only from a file or from the files of its frames, and hands it to every processor alike.

It cannot read the frames that `prepare` stores, and its filter for long prompts drops such rows. SmolVLM2's processor
ignores the videos of a row that has an image, and vLLM takes no video for that model at all. veRL also
builds SGLang's form of each video for every rollout, which doubles a row's pixels and crashes for LLaVA-OneVision.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from omegaconf import OmegaConf

_MEASURED_WITH = ("mm_processor_kwargs", "apply_chat_template_kwargs")


def apply_to_dataset(rl_dataset: Any, load: Callable[..., Any], length: Callable[..., int]) -> None:
    """`load` gives the images and videos of messages, or None if they have no video. `length` counts their tokens."""
    dataset = rl_dataset.RLHFDataset
    original, original_filter = dataset._process_multi_modal_info.__func__, dataset.maybe_filter_out_long_prompts

    def read(cls: Any, messages: list[dict], image_patch_size: int, config: Any) -> tuple:
        if loaded := load(messages, image_patch_size):
            return loaded[0] or None, loaded[1], cls._extract_audio_info(messages)
        return original(cls, messages, image_patch_size, config)

    def without_long_prompts(self: Any, dataframe: Any = None) -> Any:
        if not (self.filter_overlong_prompts and self.processor and self.video_key in dataframe.column_names):
            return original_filter(self, dataframe)
        data = OmegaConf.create({name: getattr(self, name) or {} for name in _MEASURED_WITH})

        def fits(row: dict[str, Any]) -> bool:
            return length(self.processor, self._build_messages(row, self.prompt_key), data) <= self.max_prompt_length

        return dataframe.select([index for index, row in enumerate(dataframe) if fits(row)])

    dataset._process_multi_modal_info, dataset.maybe_filter_out_long_prompts = classmethod(read), without_long_prompts


def apply_to_loop(agent_loop: Any, show: Callable[..., Any]) -> None:
    """`show` takes the processor and a prompt's messages, images, videos and options, and gives those four anew."""
    base = agent_loop.AgentLoopBase
    original, for_sglang = base.process_multi_modal_info, base.build_sglang_video_payload

    async def read(loop: Any, messages: list[dict]) -> dict[str, Any]:
        found = await original(loop, messages)
        if not found.get("videos"):
            return found
        given = messages, found.pop("images", []), found.pop("videos"), loop.mm_processor_kwargs
        # veRL builds a loop for each response, and gives it a list of its own.
        messages[:], images, videos, options = await asyncio.to_thread(show, loop.processor, *given)
        loop.mm_processor_kwargs = loop.continuous_token_builder.mm_processor_kwargs = options
        return found | {name: media for name, media in (("images", images), ("videos", videos)) if media}

    def payload(loop: Any, *video: Any) -> Any:
        return for_sglang(*video) if loop.rollout_config.name == "sglang" else None

    base.process_multi_modal_info, base.build_sglang_video_payload = read, payload
