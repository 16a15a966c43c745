"""Qwen3-VL, the dense models.

Its first layers receive further image features between them. Like Hugging Face's `hidden_states`, VS takes a layer's
output before that addition.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from verl_pepo.errors import UserError
from verl_pepo.models.family import Features, Media
from verl_pepo.models.qwen2_vl import QwenVL
from verl_pepo.models.videos import Video


class Qwen3VL(QwenVL):
    name = "Qwen3-VL"
    model_types = ("qwen3_vl",)
    on_megatron = megatron_packs = megatron_splits_tower = True

    def show_videos(self, processor: Any, media: Media) -> Media:
        if "size" in media.options:
            raise UserError(
                f"{self.name} would take the processor option `size` for the pixels of a whole video, and shrink its "
                "frames. Use min_pixels and max_pixels for images, and give `prepare` --video-max-pixels."
            )
        videos = processor.video_processor
        side = videos.patch_size * videos.merge_size  # the processor refuses a frame that is narrower than a token
        media = super().show_videos(processor, media)
        return media._replace(videos=[video.enlarged_to(side) for video in media.videos])

    def video_mark(self, processor: Any) -> str:
        return processor.vision_start_token + processor.video_token + processor.vision_end_token

    def expanded_video(self, processor: Any, video: Video, options: Mapping[str, Any]) -> str:
        """Each pair of frames stands alone, after its time in words."""
        times, tokens = _timestamps(processor, video), super().expanded_video(processor, video, options)
        one = self.video_mark(processor).replace(processor.video_token, tokens[: len(tokens) // len(times)])
        return "".join(time + one for time in times)

    def video_lead_in(self, processor: Any, video: Video) -> str:
        return _timestamps(processor, video)[0]

    def runs(self, images: Mapping[str, Tensor]) -> Iterator[tuple[list[int], float]]:
        return (([1, *size], step) for (slices, *size), step in super().runs(images) for _ in range(slices))

    def last_states(self, model: Any, input_ids: Tensor, features: Features, **inputs: Any) -> Tensor:
        embeddings, is_image = self.embed(model, input_ids, features)
        later = {"visual_pos_masks": is_image, "deepstack_visual_embeds": features[1:]} if features else {}
        return self.decoder(model)(inputs_embeds=embeddings, **later, **inputs).last_hidden_state


def _timestamps(processor: Any, video: Video) -> list[str]:
    """The middle of each pair of frames."""
    times, pair = video.times, processor.video_processor.temporal_patch_size
    pairs = zip(times[::pair], times[pair - 1 :: pair], strict=True)
    return [f"<{(first + last) / 2:.1f} seconds>" for first, last in pairs]
