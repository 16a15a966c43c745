"""What the workers need to know about a kind of model."""

from typing import Any

from torch import nn


class Family:
    """The defaults fit a model that follows Transformers' conventions."""

    name: str

    def apply_patches(self) -> None:
        """Correct veRL for this family, in a process that is about to build the model."""

    def image_token_id(self, hf_config: Any) -> int:
        return hf_config.image_token_id

    def decoder(self, model: Any) -> nn.Module:
        """The language model: it has `layers` and a final `norm`."""
        return model.get_decoder()

    def vision_tower(self, model: Any) -> list[nn.Module]:
        """What `freeze_vision_tower` freezes: the image encoder and its projection into the language model."""
        return [model.get_encoder(modality="image")]
