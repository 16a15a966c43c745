"""Qwen2-VL, and what the later Qwen models share with it: flat patches, positions in three axes, and veRL's forward."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from wrapt import when_imported

from verl_pepo.models.family import (
    Detour,
    Encode,
    Family,
    Features,
    Media,
    Size,
    among,
    noise,
    order_in_row,
    text_tokens,
)
from verl_pepo.models.videos import Video, video_output_shape

_MAX_ASPECT_RATIO = 200  # the processors refuse a thinner frame


class QwenVL(Family):
    """The base of the Qwen families. veRL gives each a forward of its own, so `adapt` only reroutes its inputs."""

    picture_fields = ("pixel_values", "image_grid_thw")
    vllm_takes_adapters = True

    def prompt_tokens(self, processor: Any, text: str, sizes: Sequence[Size], options: Mapping[str, Any]) -> int:
        images = processor.image_processor
        if size := options.get("size"):
            options = {**options, "min_pixels": size["shortest_edge"], "max_pixels": size["longest_edge"]}
        patches = sum(images.get_number_of_image_patches(*size, options) for size in sizes)
        return text_tokens(processor, text, sizes) + patches // images.merge_size**2

    def probe_picture(self, hf_config: Any) -> dict[str, Tensor]:
        vision = hf_config.vision_config
        patch = vision.in_channels * vision.temporal_patch_size * vision.patch_size**2
        return {"pixel_values": noise(16, patch), "image_grid_thw": torch.tensor([[1, 4, 4]])}

    def visual_ids(self, hf_config: Any) -> tuple[int, ...]:
        return hf_config.image_token_id, hf_config.video_token_id

    def takes_videos(self, hf_config: Any) -> bool:
        return True

    def show_videos(self, processor: Any, media: Media) -> Media:
        pair = processor.video_processor.temporal_patch_size
        return media._replace(videos=[video.filled_to(pair).widened_to(_MAX_ASPECT_RATIO) for video in media.videos])

    def expanded_video(self, processor: Any, video: Video, options: Mapping[str, Any]) -> str:
        patches = video_output_shape(processor, video, options)[0]
        return processor.video_token * (patches // processor.video_processor.merge_size**2)

    def as_pictures(self, hf_config: Any, token_ids: Tensor, inputs: Mapping[str, Any]) -> dict[str, Tensor]:
        """An image is a video of one slice. `time_steps` has the distance between the positions of each's slices."""
        if inputs.get("pixel_values_videos") is None:
            images = super().as_pictures(hf_config, token_ids, inputs)
            return images and images | {"time_steps": torch.ones(len(images["image_grid_thw"]))}
        pixels, grids = inputs["pixel_values_videos"], inputs["video_grid_thw"]
        steps = self.time_steps(hf_config, inputs)
        if inputs.get("pixel_values") is not None:
            count = len(inputs["image_grid_thw"])
            grids, steps = torch.cat([inputs["image_grid_thw"], grids]), torch.cat([torch.ones(count), steps])
            patches = grids.prod(1).tolist()
            tokens = [n_patches // hf_config.vision_config.spatial_merge_size**2 for n_patches in patches]
            order = order_in_row(hf_config, token_ids, tokens[:count], tokens[count:])
            parts = *inputs["pixel_values"].split(patches[:count]), *pixels.split(patches[count:])
            pixels, grids, steps = torch.cat([parts[index] for index in order]), grids[order], steps[order]
        return {"pixel_values": pixels, "image_grid_thw": grids, "time_steps": steps}

    def time_steps(self, hf_config: Any, inputs: Mapping[str, Any]) -> Tensor:
        return torch.ones(len(inputs["video_grid_thw"]))

    def runs(self, images: Mapping[str, Tensor]) -> Iterator[tuple[list[int], float]]:
        """The grid and the time step of each unbroken run of placeholders."""
        return zip(images["image_grid_thw"].tolist(), images["time_steps"].tolist(), strict=True)

    def position_ids(self, model: Any, input_ids: Tensor, mask: Tensor, images: Mapping[str, Tensor]) -> Tensor:
        """Time, row and column. Whatever follows an image or video starts after the highest of its positions."""
        merge, runs = model.config.vision_config.spatial_merge_size, self.runs(images) if images else iter(())
        positions = input_ids.new_zeros(3, *input_ids.shape)
        for row, (is_visual, kept) in enumerate(
            zip(among(input_ids, self.visual_ids(model.config)), mask.bool(), strict=True)
        ):
            parts, start = [], 0
            for in_image, tokens in groupby(is_visual[kept].tolist()):
                if in_image:
                    (slices, height, width), step = next(runs)
                    times = (torch.arange(slices).double() * step).long()
                    offsets = torch.cartesian_prod(times, torch.arange(height // merge), torch.arange(width // merge)).T
                else:
                    offsets = torch.arange(len(list(tokens))).expand(3, -1)
                parts.append(start + offsets)
                start += int(offsets.max()) + 1
            positions[:, row, kept] = torch.cat(parts, 1).to(positions)
        return positions

    def adapt(self, model: Any, sequence_parallel: bool, detour: Detour | None) -> None:
        model.forward = partial(_videos_as_pictures, model.config, model.forward)
        if not detour:
            return
        tower = model.get_encoder(modality="image")
        forward = tower.forward

        def encode(pixel_values: Tensor, image_grid_thw: Tensor) -> Features:
            output = forward(pixel_values.to(tower.dtype), grid_thw=image_grid_thw)
            return [output.pooler_output, *output.get("deepstack_features", [])]

        tower.forward = partial(_rerouted, partial(detour, encode))


class Qwen2VL(QwenVL):
    name = "Qwen2-VL"
    model_types: tuple[str, ...] = ("qwen2_vl",)

    def adapt(self, model: Any, sequence_parallel: bool, detour: Detour | None) -> None:
        from verl_pepo.patches import text_only_batches

        text_only_batches.apply()
        super().adapt(model, sequence_parallel, detour)


def _videos_as_pictures(hf_config: Any, forward: Callable, input_ids: Tensor, **kwargs: Any) -> Any:
    """The positions are given, so nothing else tells the two placeholders apart."""
    as_pictures = input_ids.masked_fill(input_ids == hf_config.video_token_id, hf_config.image_token_id)
    return forward(input_ids=as_pictures, **kwargs)


def _rerouted(features: Encode, pixel_values: Tensor, grid_thw: Tensor) -> Any:
    first, *later = features(pixel_values=pixel_values, image_grid_thw=grid_thw)
    return SimpleNamespace(pooler_output=first, deepstack_features=later)


@when_imported("transformers.models.qwen2_vl.modeling_qwen2_vl")
def _remember_attention(module: Any) -> None:
    Qwen2VL.attention_forward = staticmethod(module.Qwen2VLAttention.forward)
