"""Prompts with videos, as `prepare` stores them and as plain Transformers reads them."""

from io import BytesIO

import numpy as np
import torch
from PIL import Image

from tests import plain
from verl_pepo.data_preprocess.rows import Row
from verl_pepo.data_preprocess.videos import FrameSampling, clip_of


def noise(seed, width=84, height=56):
    return Image.fromarray(np.random.default_rng(seed).integers(0, 255, (height, width, 3), np.uint8))


def video(count, fps=2.0, seed=0, **size):
    """A message's part with frames of noise."""
    frames = []
    for at in range(count):
        noise([seed, at], **size).save(buffer := BytesIO(), "PNG")
        frames.append(buffer.getvalue())
    return {"type": "video", "frames": frames, "fps": fps}


def image(seed):
    """Of a size that no family's loader changes."""
    return {"type": "image", "image": noise(seed, 224, 224)}


def asking(*parts):
    return [{"role": "user", "content": [*parts, {"type": "text", "text": "What happens?"}]}]


def plain_inputs(processor, messages):
    """The token ids and the pixels, from the checkpoint's own processor."""
    parts = [part for turn in messages for part in turn["content"] if part["type"] != "text"]
    if type(processor).__name__ == "SmolVLMProcessor" and any(part["type"] == "video" for part in parts):
        return _part_by_part(processor, messages, parts)
    inputs = processed(processor, processor.apply_chat_template(messages, add_generation_prompt=True), parts)
    return inputs.input_ids[0].tolist(), plain.pixels_in(inputs)


def processed(processor, text, parts, **options):
    images = [part["image"] for part in parts if part["type"] == "image"]
    if videos := [part for part in parts if part["type"] == "video"]:
        options["videos"] = [np.stack([Image.open(BytesIO(frame)) for frame in own["frames"]]) for own in videos]
        options["video_metadata"] = [
            {"fps": own["fps"], "frames_indices": [*range(n)], "total_num_frames": n, "duration": n / own["fps"]}
            for own in videos
            for n in [len(own["frames"])]
        ]
        options["do_sample_frames"] = False
        if type(processor).__name__ == "SmolVLMProcessor":
            options["videos"] = [options["videos"]]
    return processor(text=[text], images=images or None, return_tensors="pt", **options)


def _part_by_part(processor, messages, parts):
    """SmolVLM2's processor takes either images or videos, and videos only of one length."""
    template = processor.chat_template.replace("{% else %}{{ part.text", "<video>{% else %}{{ part.text")
    text, pixels = processor.apply_chat_template(messages, template, add_generation_prompt=True), []
    unsplit = {"do_image_splitting": False, "size": dict(processor.image_processor.max_image_size)}
    written = ""
    for part in parts:
        before, mark, text = text.partition(f"<{part['type']}>")
        inputs = processed(processor, mark, [part], **unsplit if part["type"] == "image" else {})
        written += before + processor.decode(inputs.input_ids[0])
        pixels.append(inputs.pixel_values)
    return processor.tokenizer(written + text).input_ids, {"pixel_values": torch.cat(pixels, 1)}


def video_rows():
    """One video, the same frames at another rate, an image between two videos, and text alone."""

    def clip(*args, **kwargs):
        part = video(*args, **kwargs)
        return clip_of(part["frames"], FrameSampling(fps=part["fps"]))

    around = [clip(4, seed=2), clip(4, 0.5, seed=3, width=112)]
    return [
        Row("slow", "<video>What happens?", [], "1", videos=[clip(7, 2.4)]),
        Row("fast", "<video>What happens?", [], "1", videos=[clip(7, 5.0)]),
        Row("mixed", "<video>Then<image><video>What differs?", [image(6)["image"]], "1", videos=around),
        Row("text", "What is 3 - 2?", [], "1"),
    ]
