"""vLLM crashes on an image or frame that SmolVLM does not split, for which Transformers counts 0 tiles."""

from typing import Any


def apply(idefics3: Any) -> None:
    original = idefics3.Idefics3ProcessingInfo.get_num_patches
    idefics3.Idefics3ProcessingInfo.get_num_patches = lambda info, **image: max(1, original(info, **image))
