"""veRL's `hf_processor` knows a list of processor classes, and answers None for InternVL's."""

from typing import Any

from transformers import AutoConfig, AutoProcessor


def apply(verl_module: Any) -> None:
    original = verl_module.hf_processor

    def hf_processor(path: str, **kwargs: Any) -> Any:
        config = AutoConfig.from_pretrained(path, **kwargs)
        if config.model_type != "internvl":
            return original(path, **kwargs)
        processor = AutoProcessor.from_pretrained(path, **kwargs)
        processor.config = config
        return processor

    verl_module.hf_processor = hf_processor
