"""LLaVA-OneVision. Every image is tiled, also beside others, as vLLM does it.

Some of an image's tokens hold a learned vector that ends a line of patches, and so does a video's last token.
VS leaves those out.
"""

import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from verl_pepo.models.family import Family, Features, Media, Size, noise, order_in_row, text_tokens
from verl_pepo.models.videos import Video


class LlavaOnevision(Family):
    name = "LLaVA-OneVision"
    model_types = ("llava_onevision",)
    picture_fields = ("pixel_values", "image_sizes", "batch_num_images")

    def expanded_mark(self, processor: Any, size: Size) -> str:
        return f"(?:{processor.image_token}){{{_tokens(processor, [size])}}}"

    def prompt_tokens(self, processor: Any, text: str, sizes: Sequence[Size], options: Mapping[str, Any]) -> int:
        if options:
            return super().prompt_tokens(processor, text, sizes, options)
        return text_tokens(processor, text, sizes) + _tokens(processor, sizes)

    def visual_slots(self, hf_config: Any, images: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([_slots(hf_config, size) for size in images["image_sizes"].cpu()])

    def probe_picture(self, hf_config: Any) -> dict[str, Tensor]:
        side = hf_config.vision_config.image_size
        return {
            "pixel_values": noise(2, 1, 3, side, side),
            "image_sizes": torch.full((2, 2), side),
            "batch_num_images": torch.tensor([2]),
        }

    def visual_ids(self, hf_config: Any) -> tuple[int, ...]:
        return hf_config.image_token_id, hf_config.video_token_id

    def takes_videos(self, hf_config: Any) -> bool:
        return True

    def show_videos(self, processor: Any, media: Media) -> Media:
        if len(counts := {len(video.frames) for video in media.videos}) > 1:
            raise ValueError(f"{self.name} needs the same number of frames in a row's videos, not {sorted(counts)}")
        return media

    def expanded_video(self, processor: Any, video: Video, options: Mapping[str, Any]) -> str:
        return processor.video_token * (len(video.frames) * _pooled(math.isqrt(processor.num_image_tokens)) + 1)

    def as_pictures(self, hf_config: Any, token_ids: Tensor, inputs: Mapping[str, Any]) -> dict[str, Tensor]:
        """A video's frames stand where an image has its tiles, and its size is their number by 0."""
        images = super().as_pictures(hf_config, token_ids, {**inputs, "pixel_values_videos": None})
        if (videos := inputs.get("pixel_values_videos")) is None:
            return images
        sizes, ones = torch.tensor([[len(video), 0] for video in videos]), torch.ones(len(videos), dtype=torch.long)
        both = self.join_images([images, {"pixel_values": videos, "image_sizes": sizes, "batch_num_images": ones}])
        tokens = [len(_slots(hf_config, size)) for size in both["image_sizes"]]
        order = order_in_row(hf_config, token_ids, tokens[: -len(videos)], tokens[-len(videos) :])
        return {name: value[order] for name, value in both.items()}

    def encode(self, model: Any, **images: Tensor) -> Features:
        from transformers.models.llava_onevision.modeling_llava_onevision import image_size_to_num_patches

        pixels, sizes = images["pixel_values"], images["image_sizes"]
        if (is_image := sizes[:, 1] > 0).all():
            return super().encode(model, **images)
        # One call of the tower: the images, and then all the frames as the images of a row that has several,
        # which the model does not tile.
        grids, side = model.config.image_grid_pinpoints, model.config.vision_config.image_size
        tiles = [image_size_to_num_patches(size, grids, side) for size in sizes[is_image]]
        lengths = sizes[~is_image, 0].tolist()
        kept = zip([*pixels[is_image], *pixels[~is_image]], tiles + lengths, strict=True)
        output = model.model.get_image_features(
            torch.cat([parts[:count] for parts, count in kept]),
            torch.cat([sizes[is_image], sizes.new_full((sum(lengths), 2), side)]),
            batch_num_images=[1] * len(tiles) + [max(sum(lengths), 2)],
            return_dict=True,
        ).pooler_output
        frames = torch.stack(output[len(tiles) :])  # each with the end of a line
        pooled = model.model.apply_pooling(frames[:, :-1].contiguous()).split(lengths)
        videos, stills = (torch.cat([video.flatten(0, 1), frames[0, -1:]]) for video in pooled), iter(output)
        return [torch.cat([next(stills if is_still else videos) for is_still in is_image.tolist()])]


def _slots(hf_config: Any, size: Tensor) -> Tensor:
    """The model's own layout of one image or video, in patches that are True and line ends that are False."""
    from transformers.models.llava_onevision import modeling_llava_onevision as llava

    vision = hf_config.vision_config
    side = vision.image_size // vision.patch_size
    if not size[1]:
        patches = int(size[0]) * _pooled(side)
        return torch.arange(patches + 1) < patches
    tiles = torch.ones(
        llava.image_size_to_num_patches(size, hf_config.image_grid_pinpoints, vision.image_size), side**2, 1
    )
    (packed,), _ = llava.LlavaOnevisionModel.pack_image_features(
        SimpleNamespace(config=hf_config), [tiles], [size], torch.zeros(1), hf_config.vision_aspect_ratio
    )
    return packed.flatten() > 0


def _pooled(side: int) -> int:
    """The tokens of a frame with this many patches a side."""
    return math.ceil(side / 2) ** 2


def _tokens(processor: Any, sizes: Sequence[Size]) -> int:
    return sum(processor._get_num_multimodal_tokens(sizes).num_image_tokens)
