"""SmolVLM, whose architecture is Idefics3, and SmolVLM2.

With splitting, an image becomes a grid of tiles and one view of the whole. The model drops a tile that is all zeros.
To SmolVLM2 a video is a line of text and then each frame as one tile, after its time in words.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

from PIL import Image
from torch import Tensor
from wrapt import when_imported

from verl_pepo.models.family import Family, Media, Size, text_tokens
from verl_pepo.models.videos import FRAME, Video

_FRAME, _WHOLE = "<fake_token_around_image>", "<global-img>"


class SmolVLM(Family):
    name = "SmolVLM"
    model_types = ("idefics3", "smolvlm")
    vllm_takes_adapters = True
    picture_fields = ("pixel_values", "pixel_attention_mask")

    def expanded_mark(self, processor: Any, size: Size) -> str:
        tile = super().expanded_mark(processor, size)
        return rf"(?:{_FRAME}<row_\d+_col_\d+>{tile}\n*)*{_FRAME}{_WHOLE}{tile}{_FRAME}"

    def prompt_tokens(self, processor: Any, text: str, sizes: Sequence[Size], options: Mapping[str, Any]) -> int:
        from transformers.models.idefics3.processing_idefics3 import get_image_prompt_string

        if not options.get("do_resize", processor.image_processor.do_resize):
            return super().prompt_tokens(processor, text, sizes, options)
        length = text_tokens(processor, text, sizes)
        for size in sizes:
            _, rows, columns = processor.image_processor.get_number_of_image_patches(*size, options)
            around = get_image_prompt_string(rows, columns, 0, _FRAME, processor.image_token, _WHOLE)
            length += len(processor.tokenizer.tokenize(around)) + (rows * columns + 1) * processor.image_seq_len
        return length

    def probe_picture(self, hf_config: Any) -> dict[str, Tensor]:
        return {name: value.unsqueeze(0) for name, value in super().probe_picture(hf_config).items()}

    def takes_videos(self, hf_config: Any) -> bool:
        return hf_config.model_type == "smolvlm"

    def show_videos(self, processor: Any, media: Media) -> Media:
        """Writes each video as text and images, with the tokens and pixels of the processor's own way for one video
        alone.

        Splitting is one option for a whole prompt, so an image beside a video is not split either.
        """
        images, videos = iter(media.images), enumerate(media.videos)
        shown_images: list[Image.Image] = []

        def shown(parts: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
            for part in parts:
                if part["type"] == "video":
                    spelt = list(_spelt_out(processor, *next(videos)))
                    shown_images.extend(piece["image"] for piece in spelt if "image" in piece)
                    yield from spelt
                else:
                    shown_images.extend([next(images)] if part["type"] == "image" else [])
                    yield part

        messages = [
            turn | {"content": list(shown(turn["content"]))} if isinstance(turn["content"], list) else turn
            for turn in media.messages
        ]
        tile = dict(media.options.get("max_image_size") or processor.image_processor.max_image_size)
        return Media(messages, shown_images, [], media.options | {"do_image_splitting": False, "size": tile})


def _spelt_out(processor: Any, index: int, video: Video) -> Iterator[dict[str, Any]]:
    from num2words import num2words
    from transformers.models.smolvlm import processing_smolvlm as words

    length = timedelta(seconds=int(video.metadata.get("duration") or video.times[-1]))
    text = words.DEFAULT_VIDEO_INTRO.format(frame_count=num2words(len(video.frames)), video_duration=length)
    if not video.is_blank:
        only_resize = dict.fromkeys(("do_rescale", "do_normalize", "do_pad", "do_sample_frames"), False)
        video = video._replace(frames=processor.video_processor([video.frames], **only_resize)["pixel_values"][0])
    for place, seconds in enumerate(video.times):
        text += words.FRAME_TIMESTAMP_MESSAGE.format(timestamp="{:02d}:{:02d}".format(*divmod(int(seconds), 60)))
        image = Image.new("RGB", (64, 64)) if video.is_blank else video.image(place)
        image.info[FRAME] = index, place
        yield {"type": "text", "text": text}
        yield {"type": "image", "image": image}
        text = ""
    yield {"type": "text", "text": words.DEFAULT_MEDIA_OUTTRO}


def _silence(module: str, text: str) -> None:
    logging.getLogger(f"transformers.{module}").addFilter(lambda record: text not in str(record.msg))


@when_imported("transformers.models.smolvlm.processing_smolvlm")
def _silence_template(_: Any) -> None:
    """The processor passes its own video options in the way that Transformers warns of, for every prompt."""
    _silence("processing_utils", "have to be in `processor_kwargs`")


_silence("configuration_utils", "(between 0 and 31999), got 128002")  # of the config's defaults, not of a checkpoint
