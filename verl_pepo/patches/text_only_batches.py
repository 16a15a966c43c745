"""A micro-batch without an image crashes Qwen2.5-VL, and veRL's own padding rows have no image.

veRL runs the vision tower on a dummy image to keep FSDP's ranks in step, then calls `.mean()` on the result,
which in Transformers 5 is an output object and no longer a tensor.
"""

from functools import cache
from types import SimpleNamespace
from typing import Any

from verl.models.transformers import qwen2_vl

from verl_pepo.patches import recorded


@cache
@recorded
def apply() -> None:
    original = qwen2_vl._get_input_embeds

    def get_input_embeds(
        model: Any, input_ids: Any, attention_mask: Any = None, images: Any = None, videos: Any = None, *grids: Any
    ) -> Any:
        if images is None and videos is None:
            tower = model.visual
            model = SimpleNamespace(
                config=model.config,
                get_input_embeddings=model.get_input_embeddings,
                visual=lambda *args, **kwargs: tower(*args, **kwargs).pooler_output,
            )
        return original(model, input_ids, attention_mask, images, videos, *grids)

    qwen2_vl._get_input_embeds = get_input_embeds
