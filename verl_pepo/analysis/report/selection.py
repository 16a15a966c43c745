"""The responses that the report shows: whole questions, drawn at random until the page is full."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, groupby

from PIL import Image

from verl_pepo.analysis.measured import IMAGE, TOOL, VIDEO, Measured
from verl_pepo.analysis.report.page import as_json
from verl_pepo.analysis.report.view import (
    MAX_VISUALS,
    Entry,
    Returned,
    frame_entries,
    image_entry,
    question_entry,
    response_entry,
)
from verl_pepo.evaluation.questions import Item

PAGE_BYTES = 8_000_000
_TOKEN_BYTES, _IMAGE_BYTES, _RESPONSE_BYTES, _QUESTION_BYTES = 30, 30_000, 150, 1000
_RETURNED_BYTES, _FRAME_BYTES, _LEAST_FRAME_BYTES, _COMPARISON_BYTES = 15_000, 5000, 400, 10
ReturnedTo = Callable[[Item, int], Sequence[Image.Image]]  # the tools' images in a question's response, by its sample


def shown_questions(items: Iterable[Item], responses: Sequence[Measured], returned_to: ReturnedTo) -> list[Entry]:
    """Returns the entries of the chosen questions, in the order of `items`."""
    groups = defaultdict(list)
    for response in responses:
        groups[response.id].append(response)
    # Only the questions that are expected to fit are built. Images that compress badly then push out the last.
    drawn = random.Random(0).sample(list(groups), len(groups))
    drawn = drawn[: _fitting(_expected_bytes(groups[name]) for name in drawn)]
    wanted = set(drawn)
    entries = {item.id: _question(item, groups[item.id], returned_to) for item in items if item.id in wanted}
    chosen = set(drawn[: _fitting(len(as_json(entries[name])) for name in drawn)])
    return [entry for name, entry in entries.items() if name in chosen]


def _fitting(sizes: Iterable[int]) -> int:
    """Counts the questions of these sizes that the page takes. It takes at least one."""
    return max(sum(total <= PAGE_BYTES for total in accumulate(sizes)), 1)


def _expected_bytes(responses: Sequence[Measured]) -> int:
    visuals = responses[0].signals.visuals
    frames = sum(visual.frames for visual in visuals if visual.source == VIDEO)
    size = _QUESTION_BYTES + _IMAGE_BYTES * sum(visual.source == IMAGE for visual in visuals)
    size += _FRAME_BYTES * min(frames, MAX_VISUALS) + _LEAST_FRAME_BYTES * frames
    for response in responses:
        visuals = response.signals.visuals
        compared = min(len(visuals), MAX_VISUALS) if len(visuals) > 1 else 0
        size += _RESPONSE_BYTES + _TOKEN_BYTES * len(response.token_ids)
        size += _COMPARISON_BYTES * compared * response.written.sum()
        size += _RETURNED_BYTES * sum(visual.source == TOOL for visual in visuals)
    return size


def _question(item: Item, responses: Sequence[Measured], returned_to: ReturnedTo) -> Entry:
    turns = [(turn["role"], _text(turn["content"], len(item.images + item.videos) > 1)) for turn in item.messages]
    text = turns[0][1] if len(turns) == 1 else "\n\n".join(f"{role}: {words}" for role, words in turns)
    label = f"Question {item.id} · true answer: {item.answer}"
    entries = [_response(response, returned_to(item, response.sample)) for response in responses]
    return question_entry(label, text, _visuals(item, responses[0]), entries)


def _visuals(item: Item, response: Measured) -> list[Entry]:
    """Returns the entries of the prompt's images and frames."""
    entries, total = [], sum(len(video["frames"]) for video in item.videos)
    for (source, number), run in groupby(response.signals.visuals, lambda visual: (visual.source, visual.number)):
        if source == IMAGE:
            entries.append(image_entry(f"Image {number + 1}", item.images[number]["image"]))
        elif source == VIDEO:
            frames, fps = item.videos[number]["frames"], item.videos[number]["fps"]
            # A family that reads frames in pairs repeats an odd last one.
            spans = (range(len(frames))[visual.first_frame :][: visual.frames] for visual in run)
            entries += frame_entries(f"Video {number + 1}", frames, fps, spans, total)
    return entries


def _response(response: Measured, images: Sequence[Image.Image]) -> Entry:
    returned = []
    for visual in response.signals.visuals:
        if visual.source == TOOL:
            entry = image_entry(f"Tool image {visual.number + 1}", images[visual.number], returned=True)
            returned.append(Returned(entry, visual.start, visual.stop))
    return response_entry(
        response.pieces,
        {name: getattr(response.signals, name) for name in ("similarity", "entropy", "weight")},
        response.correct,
        f"sample {response.sample}",
        written=response.written,
        sighted=response.sighted,
        returned=returned,
        by_visual=response.signals.by_visual,
    )


def _text(content: str | list[dict], names_media: bool) -> str:
    if isinstance(content, str):
        return content.strip()
    return "".join(part.get("text", f"[{part['type']}]" if names_media else "") for part in content).strip()
