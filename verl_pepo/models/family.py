"""What the trainer, the rollout, `eval` and `analyze` need to know about a kind of model."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from verl_pepo.models.videos import Video

# [placeholder tokens, D] each: what takes the placeholders' place, then whatever later layers receive.
Features = list[Tensor]
Encode = Callable[..., Features]  # takes a family's `picture_fields` by name
Detour = Callable[..., Features]  # takes an `Encode`, and then the same
Size = tuple[int, int]  # height and width

# A processor's outputs with a value for each token. veRL takes them from another text than the row's.
_TOKEN_FIELDS = ("input_ids", "attention_mask", "token_type_ids", "mm_token_type_ids")
# The entries of a config's `layer_types` that keep no key and value for each token.
_LAYERS_WITHOUT_KEYS = ("linear_attention", "conv", "mamba", "moe")


class Media(NamedTuple):
    """A prompt as the chat template and the processor take it."""

    messages: list[dict[str, Any]]
    images: list[Image.Image]
    videos: list[Video]
    options: dict[str, Any]  # the processor's


class Family:
    """A kind of vision-language model.

    A subclass sets `name` and `model_types`. The rest fits a model that follows Transformers' conventions: its
    `get_image_features` turns `pixel_values` into one vector for each image token, and a causal decoder reads those
    in the tokens' place. Override only what differs; docs/models.md says which member answers which difference.
    """

    name: str
    model_types: tuple[str, ...] = ()  # as in a checkpoint's config.json
    # The processor's outputs that `get_image_features` takes.
    picture_fields: tuple[str, ...] = ("pixel_values",)
    # Passed to the processor wherever an image is read, under data.mm_processor_kwargs.
    processor_defaults: Mapping[str, Any] = {}
    # The frame of the boxes that the model writes; see verl_pepo.rewards.
    box_coordinates = "thousandths"
    # False if some tokens see later ones. FlashAttention and shared prompts would then compute another model.
    is_causal = True
    # The `forward` that Transformers gave the decoder's attention, if veRL replaces it.
    attention_forward: Callable | None = None
    # Whether vLLM applies a LoRA adapter to the decoder's layers. If not, it gets merged weights.
    vllm_takes_adapters = False
    # Whether Megatron-Bridge has the model, packs its batches, and splits its tower among tensor-parallel ranks.
    on_megatron = megatron_packs = megatron_splits_tower = False

    # What the model supports

    def obstacle_to_sharing(self, hf_config: Any) -> str | None:
        """Names what keeps a group's responses from sharing their prompt. Only causal, full attention can share one."""
        if not self.is_causal:
            return "image tokens that attend both ways"
        return self.obstacle_to_hiding(hf_config)

    def obstacle_to_hiding(self, hf_config: Any) -> str | None:
        """Names the layers, if any, in which leaving a token out differs from attending past it."""
        others = set(_layer_types(hf_config)) - {"full_attention"}
        if "sliding_attention" in others:
            return "sliding-window attention"
        return f"layers of the type {min(others)}" if others else None

    def cache_values_per_token(self, hf_config: Any) -> int:
        """Counts the numbers that sampling keeps for one token: a key and a value in each layer that has them."""
        text = hf_config.get_text_config()
        head_size = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
        layers = sum(kind not in _LAYERS_WITHOUT_KEYS for kind in _layer_types(hf_config))
        return layers * 2 * text.num_key_value_heads * head_size

    # The checkpoint

    def refuse_relative(self, model_type: str | None, path: str) -> None:
        """Raises a UserError with a better remedy, if the unsupported `model_type` is another form of this family."""

    def config_fixes(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """What Transformers and vLLM must be told, given the `fields` of a checkpoint's config.json."""
        return {}

    def image_token_id(self, hf_config: Any) -> int:
        return hf_config.image_token_id

    def visual_ids(self, hf_config: Any) -> tuple[int, ...]:
        """The tokens whose place the tower's features take."""
        return (self.image_token_id(hf_config),)

    def published_name(self, hf_config: Any, name: str) -> str:
        """A weight's name as vLLM knows it. Transformers 5 has dropped a level from SigLIP's and CLIP's."""
        if hf_config.vision_config.model_type not in ("siglip_vision_model", "clip_vision_model"):
            return name
        return re.sub(r"\bvision_tower\.(?!vision_model\.)", "vision_tower.vision_model.", name)

    # The prompt

    def picture_mark(self, processor: Any) -> str:
        """What the chat template writes for an image, and the processor expands."""
        return processor.image_token

    def expanded_mark(self, processor: Any, size: Size) -> str:
        """A regular expression for what the processor makes of the mark of an image of this size."""
        return f"(?:{re.escape(processor.image_token)})+"

    def prompt_tokens(self, processor: Any, text: str, sizes: Sequence[Size], options: Mapping[str, Any]) -> int:
        """The length of a prompt with images of these sizes.

        Every prompt is measured before a run. This processes blank images, so arithmetic is much faster.
        """
        blanks = [Image.new("RGB", (width, height)) for height, width in sizes]
        return len(processor(text=[text], images=blanks, **options).input_ids[0])

    def join_images(self, rows: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
        """The processor's outputs for several rows as one batch. Zeros fill up a row with fewer tiles."""
        columns: dict[str, list[Tensor]] = {}
        for row in rows:
            for name, value in row.items():
                if value is not None and name not in _TOKEN_FIELDS:
                    columns.setdefault(name, []).append(value)
        return {name: _padded_cat(values) for name, values in columns.items()}

    def visual_slots(self, hf_config: Any, images: Mapping[str, Tensor]) -> Tensor | None:
        """Says for each of a row's image tokens, whether it holds a part of an image and so counts for VS.

        None for all.
        """
        return None

    def probe_picture(self, hf_config: Any) -> dict[str, Tensor]:
        """The processor's output for a small image of noise, the same each time."""
        side = hf_config.vision_config.image_size
        return {"pixel_values": noise(1, 3, *((side, side) if isinstance(side, int) else side))}

    # Videos

    def takes_videos(self, hf_config: Any) -> bool:
        return False

    def show_videos(self, processor: Any, media: Media) -> Media:
        """A prompt with videos in the form that the processor and vLLM take. Raises a ValueError if there is none."""
        return media

    def video_mark(self, processor: Any) -> str:
        """What the chat template writes for a video, and the processor expands."""
        return processor.video_token

    def expanded_video(self, processor: Any, video: Video, options: Mapping[str, Any]) -> str:
        """What the processor makes of that mark. It does not depend on the pixels."""
        raise NotImplementedError

    def video_lead_in(self, processor: Any, video: Video) -> str:
        """The words with which `expanded_video` begins, if they can share a token with the text before them."""
        return ""

    def as_pictures(self, hf_config: Any, token_ids: Tensor, inputs: Mapping[str, Any]) -> dict[str, Tensor]:
        """The processor's outputs for one row, with each video as an image at its place in the row.

        So the tower runs once for both, and the cache of features and the shared prompts know only images.
        """
        if inputs.get("pixel_values_videos") is not None:
            raise ValueError(f"{self.name} takes no videos here. Remove those rows.")
        return {name: inputs[name] for name in self.picture_fields if inputs.get(name) is not None}

    # The model

    def decoder(self, model: Any) -> Any:
        """The language model: it has `layers` and a final `norm`."""
        return model.get_decoder()

    def vision_tower(self, model: Any) -> list[nn.Module | nn.Parameter]:
        """What `freeze_vision_tower` freezes: the image encoder and its connector to the language model."""
        parts = *model.model.children(), *model.model.parameters(recurse=False)
        return [part for part in parts if part is not self.decoder(model)]

    def encode(self, model: Any, **images: Tensor) -> Features:
        output = model.model.get_image_features(**images, return_dict=True)
        features = output.pooler_output
        first = features.flatten(0, -2) if isinstance(features, Tensor) else torch.cat(list(features))
        return [first, *(output.get("deepstack_features") or [])]

    def token_inputs(self, is_image: Tensor) -> dict[str, Tensor]:
        """What the model must be told about each token, given the [B, S] mask of the image tokens."""
        return {}

    def position_ids(self, model: Any, input_ids: Tensor, mask: Tensor, images: Mapping[str, Tensor]) -> Tensor:
        """[..., B, S], for prompts that are padded on the left."""
        return (mask.cumsum(1) - 1).clamp(min=0)

    def last_states(self, model: Any, input_ids: Tensor, features: Features, **inputs: Any) -> Tensor:
        """[B, S, D], what the output layer takes, for a model outside veRL and images that are already encoded."""
        embeddings, is_image = self.embed(model, input_ids, features)
        return model.model(inputs_embeds=embeddings, **self.token_inputs(is_image), **inputs).last_hidden_state

    def embed(self, model: Any, input_ids: Tensor, features: Features) -> tuple[Tensor, Tensor]:
        """The decoder's input, and the mask of its image and video tokens."""
        is_image = among(input_ids, self.visual_ids(model.config))
        embeddings = model.get_input_embeddings()(input_ids.masked_fill(is_image, 0))
        if (found := len(features[0]) if features else 0) != (wanted := int(is_image.sum())):
            raise ValueError(f"The images gave {found} features for {wanted} placeholder tokens.")
        if features:
            embeddings = embeddings.masked_scatter(is_image.unsqueeze(-1), features[0].to(embeddings))
        return embeddings, is_image

    def adapt(self, model: Any, sequence_parallel: bool, detour: Detour | None) -> None:
        """Makes a model that veRL has just built fit for training, before LoRA and FSDP wrap it.

        With a `detour`, the model takes its images' features from that.
        """
        encode = partial(self.encode, model)
        model.forward = partial(self._forward, model, model.forward, partial(detour, encode) if detour else encode)
        if sequence_parallel:
            _slice_inputs_of(self.decoder(model).__class__)

    def _forward(self, model: Any, forward: Callable, encode: Encode, input_ids: Tensor, **kwargs: Any) -> Any:
        """Embeds the images first, because veRL's fused forward takes the model for a text model and drops them."""
        images = {name: kwargs.pop(name) for name in self.picture_fields if name in kwargs}
        # FSDP's ranks gather each layer together and in one order, so a rank without images must run the tower too.
        given = images or self.probe_picture(model.config)
        features = encode(**{name: value.to(input_ids.device) for name, value in given.items()})
        embeddings, is_image = self.embed(model, input_ids, features if images else [])
        if not images:
            embeddings = embeddings + 0 * features[0].mean().to(embeddings)
        if "temperature" in kwargs:  # the fused forward, which scores the tokens itself
            kwargs["labels"] = input_ids
        told = self.token_inputs(is_image)  # by a hook, as the fused forward would drop these too
        with model.model.register_forward_pre_hook(lambda _, args, named: (args, named | told), with_kwargs=True):
            return forward(**kwargs | {"inputs_embeds": embeddings})


def among(token_ids: Tensor, wanted: Sequence[int]) -> Tensor:
    return reduce(torch.logical_or, (token_ids == token for token in wanted))


def order_in_row(hf_config: Any, token_ids: Tensor, images: Sequence[int], videos: Sequence[int]) -> list[int]:
    """Given how many tokens each takes, the indices into images and then videos, as they appear in the row."""
    starts = []
    for token, counts in ((hf_config.image_token_id, images), (hf_config.video_token_id, videos)):
        (places,) = (token_ids == token).nonzero(as_tuple=True)
        if len(places) != sum(counts):
            raise ValueError(f"The images or videos gave {sum(counts)} features for {len(places)} placeholders.")
        starts += [int(span[0]) for span in places.split(list(counts))]
    return sorted(range(len(starts)), key=starts.__getitem__)


def noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def text_tokens(processor: Any, text: str, sizes: Sequence[Size]) -> int:
    """The length of a prompt without its images' marks."""
    return len(processor.tokenizer(text).input_ids) - len(sizes)


def _layer_types(hf_config: Any) -> list[str]:
    text = hf_config.get_text_config()
    return getattr(text, "layer_types", None) or ["full_attention"] * text.num_hidden_layers


def _padded_cat(tensors: list[Tensor]) -> Tensor:
    if len({tensor.shape[1:] for tensor in tensors}) > 1:
        tiles = max(tensor.shape[1] for tensor in tensors)
        tensors = [F.pad(tensor, [0, 0] * (tensor.dim() - 2) + [0, tiles - tensor.shape[1]]) for tensor in tensors]
    return torch.cat(tensors)


@cache
def _slice_inputs_of(decoder_class: type) -> None:
    from verl.models.transformers.monkey_patch import patch_vlm_for_ulysses_input_slicing

    patch_vlm_for_ulysses_input_slicing(decoder_class)
