"""Gemma 3. The tokens of one image attend to each other both ways, but only if the model is told which they are."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from verl_pepo.models.family import Family, Size


class Gemma3(Family):
    name = "Gemma 3"
    model_types = ("gemma3",)
    vllm_takes_adapters = True
    is_causal = False

    def picture_mark(self, processor: Any) -> str:
        return processor.boi_token

    def expanded_mark(self, processor: Any, size: Size) -> str:
        view = re.escape(processor.full_image_sequence)
        with_crops = f"Here is the original image {view} and here are some crops to help you see better(?: {view})+"
        return f"{with_crops}|{view}"

    def prompt_tokens(self, processor: Any, text: str, sizes: Sequence[Size], options: Mapping[str, Any]) -> int:
        default = processor.tokenizer.init_kwargs.get("do_pan_and_scan")  # where an export keeps its run's
        if options.get("do_pan_and_scan", default):
            return super().prompt_tokens(processor, text, sizes, options)
        return len(processor.tokenizer(text.replace(processor.boi_token, processor.full_image_sequence)).input_ids)

    def token_inputs(self, is_image: Tensor) -> dict[str, Tensor]:
        return {"token_type_ids": is_image.long()}
