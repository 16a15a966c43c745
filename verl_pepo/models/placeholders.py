"""Where each image and video stands in a sequence whose marks the processor has expanded."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import accumulate, groupby
from typing import Any, NamedTuple

from PIL import Image

from verl_pepo.models import family_of
from verl_pepo.models.special_tokens import escape
from verl_pepo.models.videos import FRAME, Video


class Shown(NamedTuple):
    """An image, or the least part of a video that has tokens of its own."""

    positions: list[int]  # of its placeholders in the sequence
    image: Image.Image  # of a pair of frames, the first
    video: int | None = None  # which of the sequence's videos
    frames: tuple[int, ...] = ()  # which of that video's frames


def collapse_placeholders(
    processor: Any,
    token_ids: list[int],
    images: Sequence[Any],
    videos: Sequence[Any] = (),
    options: Mapping[str, Any] | None = None,
) -> list[int]:
    """The sequence with one mark for each image and video. Only the tokens that overlap one are written anew."""
    tokenizer = processor.tokenizer
    text, ends = _spelt(tokenizer, token_ids)
    written: list[str | None] = [None] * len(text)  # what takes the place of each character of an image
    for mark, start, end in _expansions(processor, text, images, videos, options or {}):
        written[start:end] = [mark, *[""] * (end - start - 1)]

    collapsed: list[int] = []
    spans = zip(token_ids, [0, *ends], ends, strict=False)
    for overlaps, run in groupby(spans, lambda span: any(new is not None for new in written[span[1] : span[2]])):
        tokens, starts, stops = zip(*run, strict=True)
        if overlaps:
            marked = "".join(
                text[place] if (new := written[place]) is None else new for place in range(starts[0], stops[-1])
            )
            tokens = tokenizer(marked, add_special_tokens=False).input_ids
        collapsed += tokens
    return collapsed


def shown_in(
    processor: Any, token_ids: list[int], images: Sequence[Any], videos: Sequence[Any], options: Mapping[str, Any]
) -> list[Shown]:
    """Lists the images and frames in the order of the sequence.

    `images` and `videos` are those of `load_media`, and then a tool's images.
    """
    visual_ids = family_of(processor.config).visual_ids(processor.config)
    text, ends = _spelt(processor.tokenizer, token_ids)
    placeholders = [place for place, token in enumerate(token_ids) if token in visual_ids]
    spans = _expansions(processor, text, images, videos, options)
    held = [[place for place in placeholders if start < ends[place] <= end] for _, start, end in spans]
    shown = []
    for image, positions in zip(images, held, strict=False):
        index, *frame = image.info.get(FRAME, [None])
        shown.append(Shown(positions, image, index, tuple(frame)))
    for index, positions in enumerate(held[len(images) :]):
        video, pair = Video(*videos[index]), getattr(processor.video_processor, "temporal_patch_size", 1)
        slices = len(video.frames) // pair
        size = len(positions) // slices  # which leaves out a token that only ends the video
        for place in range(slices):
            frames = tuple(range(place * pair, (place + 1) * pair))
            shown.append(Shown(positions[place * size : (place + 1) * size], video.image(frames[0]), index, frames))
    return sorted(shown, key=lambda each: each.positions[0])


def _spelt(tokenizer: Any, token_ids: list[int]) -> tuple[str, list[int]]:
    """The text, and where each token ends in it. Plain text that spells a special token does not match one."""
    pieces = escape(tokenizer, list(map(cache(tokenizer.decode), token_ids)), keep_whole=True)
    return "".join(pieces), list(accumulate(map(len, pieces)))


def _expansions(
    processor: Any, text: str, images: Sequence[Any], videos: Sequence[Any], options: Mapping[str, Any]
) -> Iterator[tuple[str, int, int]]:
    """The mark and the span of text of each image, and then of each video."""
    family, end = family_of(processor.config), 0
    for image in images:
        if not (match := re.compile(family.expanded_mark(processor, (image.height, image.width))).search(text, end)):
            raise ValueError(f"The prompt does not hold its {len(images)} image(s) as {family.name} writes them.")
        start, end = match.span()
        yield family.picture_mark(processor), start, end
    end = 0
    for video in videos:
        expanded = family.expanded_video(processor, Video(*video), options)
        if (start := text.find(expanded, end)) < 0:
            raise ValueError(f"The prompt does not hold its {len(videos)} video(s) as {family.name} writes them.")
        end = start + len(expanded)
        yield family.video_mark(processor), start + len(family.video_lead_in(processor, Video(*video))), end
