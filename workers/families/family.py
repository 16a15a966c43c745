"""What the workers need to know about a kind of model."""

from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

# [placeholder tokens, D] each: what takes the placeholders' place, then whatever later layers receive.
Features = list[Tensor]
Encode = Callable[..., Features]  # from the processor's `pixel_values` and, if it has one, `image_grid_thw`


class Family:
    """The defaults fit a model that follows Transformers' conventions."""

    name: str
    # The frame of the boxes that the model writes; see verl_pepo.rewards.
    box_coordinates = "thousandths"
    # Passed to the processor wherever a picture is read, under data.mm_processor_kwargs.
    processor_defaults: Mapping[str, Any] = {}
    # The `forward` that Transformers gave the decoder's attention, if veRL replaces it.
    attention_forward: Callable | None = None

    def config_fixes(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """What Transformers and vLLM must be told, given the `fields` of a checkpoint's config.json."""
        return {}

    def adapt(self, model: Any, sequence_parallel: bool) -> None:
        """Make a model that veRL has just built fit for training, before LoRA and FSDP wrap it."""

    def image_token_id(self, hf_config: Any) -> int:
        return hf_config.image_token_id

    def picture_tokens(self, processor: Any, height: int, width: int, options: Mapping[str, Any]) -> int:
        """How many tokens the processor puts in place of a picture's placeholder."""
        images = processor.image_processor
        if size := options.get("size"):
            options = {**options, "min_pixels": size["shortest_edge"], "max_pixels": size["longest_edge"]}
        return images.get_number_of_image_patches(height, width, options) // images.merge_size**2

    def decoder(self, model: Any) -> nn.Module:
        """The language model: it has `layers` and a final `norm`."""
        return model.get_decoder()

    def vision_tower(self, model: Any) -> list[nn.Module]:
        """What `freeze_vision_tower` freezes: the image encoder and its projection into the language model."""
        return [model.get_encoder(modality="image")]

    def probe_picture(self, hf_config: Any) -> dict[str, Tensor]:
        """The processor's output for a small picture of noise, the same each time."""
        vision = hf_config.vision_config
        patch = vision.in_channels * vision.temporal_patch_size * vision.patch_size**2
        return {"pixel_values": noise(16, patch), "image_grid_thw": torch.tensor([[1, 4, 4]])}

    def reroute_tower(self, model: Any, detour: Callable[..., Features]) -> None:
        """Makes the model take its pictures' features from `detour(encode, **pictures)`."""
        tower = model.get_encoder(modality="image")
        forward = tower.forward

        def encode(pixel_values: Tensor, image_grid_thw: Tensor) -> Features:
            output = forward(pixel_values.to(tower.dtype), grid_thw=image_grid_thw)
            return [output.pooler_output, *output.get("deepstack_features", [])]

        tower.forward = partial(_rerouted, partial(detour, encode))


def noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _rerouted(features: Encode, pixel_values: Tensor, grid_thw: Tensor) -> Any:
    first, *later = features(pixel_values=pixel_values, image_grid_thw=grid_thw)
    return SimpleNamespace(pooler_output=first, deepstack_features=later)
