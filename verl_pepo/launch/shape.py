"""A model's sizes, counted on a copy without storage."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Self

import torch
from omegaconf import DictConfig

from verl_pepo.config.lora import add_adapters, empty_model, lora_of_rank
from verl_pepo.errors import UserError
from verl_pepo.models import family_of


@dataclass(frozen=True)
class Shape:
    """The first five fields count parameters."""

    weights: int
    tower: int
    unlayered: int  # of the language model, outside its layers: the embeddings and the output layer
    adapters: int  # for each unit of LoRA's rank
    tower_adapters: int
    layers: int
    hidden: int
    intermediate: int
    vocabulary: int
    query: int  # the width of a token's queries
    cached: int  # the numbers that sampling keeps for a token
    is_tied: bool  # whether the embeddings are the output layer too

    @classmethod
    def of(cls, hf_config: Any, model_settings: DictConfig) -> Self:
        model = empty_model(hf_config, model_settings)
        family, text = family_of(hf_config), model.config.get_text_config()
        tower, is_tied = family.vision_tower(model), bool(getattr(model.config, "tie_word_embeddings", False))
        weights, in_tower, in_layers = _count([model]), _count(tower), _count(family.decoder(model).layers)
        with nullcontext() if model_settings.lora_rank else suppress(UserError):  # then only for a remedy with LoRA
            add_adapters(model, lora_of_rank(1, model_settings))
        head = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
        return cls(
            weights=weights,
            tower=in_tower,
            unlayered=weights - in_tower - in_layers,
            adapters=_count([model]) - weights,
            tower_adapters=_count(tower) - in_tower,
            layers=text.num_hidden_layers,
            hidden=text.hidden_size,
            intermediate=text.intermediate_size,
            vocabulary=text.vocab_size,
            query=head * text.num_attention_heads,
            cached=family.cache_values_per_token(model.config),
            is_tied=is_tied,
        )


def _count(parts: Any) -> int:
    groups = ([part] if isinstance(part, torch.Tensor) else part.parameters() for part in parts)
    return sum(weight.numel() for group in groups for weight in group)
