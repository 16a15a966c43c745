"""InternVL3, in its Transformers form: the checkpoints whose names end in -hf."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

from torch import Tensor, nn

from verl_pepo.workers.families.family import Family, Features, noise


class InternVL(Family):
    name = "InternVL3 (-hf)"
    # The processor tiles pictures by default, but vLLM counts the tiles as if it did not.
    processor_defaults: Mapping[str, Any] = {"crop_to_patches": True}

    def config_fixes(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        # Checkpoints from Transformers 4 lack this key. It now defaults to true, so vLLM would drop their head.
        key = "tie_word_embeddings"
        return {} if key in fields else {key: fields.get("text_config", {}).get(key, False)}

    def adapt(self, model: Any, sequence_parallel: bool) -> None:
        model.forward = partial(_forward_on_embeddings, model, model.forward)
        if sequence_parallel:
            _slice_inputs_of(model.get_decoder().__class__)

    def picture_tokens(self, processor: Any, height: int, width: int, options: Mapping[str, Any]) -> int:
        tiles = processor.image_processor.get_number_of_image_patches(height, width, options)
        return tiles * processor.image_seq_length + 2  # <img> and </img>

    def vision_tower(self, model: Any) -> list[nn.Module]:
        return [model.model.vision_tower, model.model.multi_modal_projector]

    def probe_picture(self, hf_config: Any) -> dict[str, Tensor]:
        return {"pixel_values": noise(1, 3, *hf_config.vision_config.image_size)}

    def reroute_tower(self, model: Any, detour: Callable[..., Features]) -> None:
        original = model.get_image_features

        def encode(pixel_values: Tensor) -> Features:
            return [original(pixel_values).pooler_output.flatten(0, 1)]

        model.get_image_features = lambda pixels: SimpleNamespace(pooler_output=detour(encode, pixel_values=pixels)[0])


def _forward_on_embeddings(
    model: Any, forward: Callable, input_ids: Tensor, pixel_values: Tensor | None = None, **kwargs: Any
) -> Any:
    """Embeds the pictures first, because veRL's fused forward takes InternVL for a text model and drops them."""
    embeddings = model.get_input_embeddings()(input_ids)
    if pixel_values is None:
        # FSDP's ranks gather each layer together, so a rank without pictures must run the tower too.
        blank = embeddings.new_zeros(1, 3, *model.config.vision_config.image_size)
        embeddings = embeddings + 0 * model.get_image_features(blank).pooler_output.mean()
    else:
        features = model.get_image_features(pixel_values).pooler_output.to(embeddings.dtype)
        embeddings = embeddings.masked_scatter(
            model.model.get_placeholder_mask(input_ids, embeddings, features), features
        )
    if "temperature" in kwargs:  # the fused forward, which scores the tokens itself
        kwargs["labels"] = input_ids
    return forward(**kwargs | {"inputs_embeds": embeddings})


@cache
def _slice_inputs_of(decoder_class: type) -> None:
    from verl.models.transformers.monkey_patch import patch_vlm_for_ulysses_input_slicing

    patch_vlm_for_ulysses_input_slicing(decoder_class)
