"""What the workers need to know about a kind of model."""

from collections.abc import Mapping
from typing import Any

from torch import nn


class Family:
    """The defaults fit a model that follows Transformers' conventions."""

    name: str
    # The frame of the boxes that the model writes; see verl_pepo.rewards.
    box_coordinates = "thousandths"
    # Passed to the processor wherever a picture is read, under data.mm_processor_kwargs.
    processor_defaults: Mapping[str, Any] = {}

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
