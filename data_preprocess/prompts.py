"""The paper's instructions, and how a prompt is put together. The wording is an experimental setting: keep it exact."""

import json
import re
from collections.abc import Mapping, Sequence
from string import ascii_uppercase
from typing import Any, TypeVar

from verl_pepo.errors import UserError

THINK_THEN_ANSWER = (
    "First output the thinking process in <think> ... </think> tags "
    "and then output the final answer in <answer> ... </answer> tags."
)
ANSWER_IN_JSON = f"{THINK_THEN_ANSWER} Output the final answer in JSON format."
ANSWER_WITH_LETTER = f"{THINK_THEN_ANSWER} Answer with the option letter directly."
THINK_THEN_BOX = (
    "First think through the reasoning process as an internal monologue, enclosed within <think> ... </think> tags. "
    "Then provide the final answer enclosed within \\boxed{}."
)
CLASSIFY = (
    "This is an image containing {article} {subject}. Please identify the model of the {subject} based on the image. "
    "Output the thinking process in <think> ... </think> and the final answer in <answer> ... </answer> tags. "
    "The output format should be: <think> ... </think> <answer>species name</answer>. "
    "Please strictly follow the format."
)
LOCATE = "Please provide the bounding box coordinate of the region this sentence describes: {phrase}."
INSTRUCTIONS = {  # by their name in --instruction
    "geometry": THINK_THEN_ANSWER,
    "grounding": ANSWER_IN_JSON,
    "puzzle": ANSWER_WITH_LETTER,
    "boxed": THINK_THEN_BOX,
    "none": "",
}
INSTRUCTION_OF_TASK = {  # the instruction that asks for the form of response which a task's reward wants
    "geometry": "geometry",
    "classification": "geometry",
    "puzzle": "puzzle",
    "grounding": "grounding",
    "virl39k": "boxed",
}

IMAGE_MARKER, VIDEO_MARKER = "<image>", "<video>"
MARKERS = re.compile(f"({IMAGE_MARKER}|{VIDEO_MARKER})")
NUMBERED_MARKER = re.compile(r"<image[ _]?(\d{1,3})>", re.IGNORECASE)
_NUMBERED_VIDEO = re.compile(r"<video[ _]?(\d{1,3})>", re.IGNORECASE)
T = TypeVar("T")


def instruct(question: str, instruction: str) -> str:
    if not MARKERS.sub("", question):
        return question + instruction
    return question + ("\n" if "\n" in question else " ") + instruction


def instruction_of(prompt: str, details: Mapping[str, Any]) -> str:
    """The name of the instruction that a row was prepared with. Its details have it only where its prompt misleads."""
    if details.get("instruction") in list(INSTRUCTIONS):
        return details["instruction"]
    if "<answer>" not in prompt:
        return "boxed" if "\\boxed{}" in prompt else "none"
    if own_sentence("grounding") in prompt and {"width", "height"} <= details.keys():
        return "grounding"
    return "puzzle" if own_sentence("puzzle") in prompt else "geometry"


def instruction_in(row: Mapping[str, Any]) -> str:
    """The same, for a row as veRL's dataset yields it."""
    details = (row.get("extra_info") or {}).get("details") or {}
    return instruction_of(prompt_text(row["raw_prompt"]), json.loads(details) if isinstance(details, str) else details)


def prompt_text(messages: Sequence[Mapping[str, Any]]) -> str:
    """Joins the text of all messages, without their images and videos."""
    return "\n\n".join(_text(message["content"]) for message in messages)


def _text(content: str | Sequence[Mapping[str, Any]]) -> str:
    return content if isinstance(content, str) else "".join(part.get("text") or "" for part in content)


def own_sentence(name: str) -> str:
    """What an instruction adds to the one that asks for tags."""
    return INSTRUCTIONS[name].removeprefix(THINK_THEN_ANSWER).strip()


def list_options(question: str, options: Sequence[str]) -> str:
    if len(options) > len(ascii_uppercase):
        raise UserError(f"there are {len(options)} options, and only {len(ascii_uppercase)} letters to name them.")
    lines = (f"({letter}) {option}" for letter, option in zip(ascii_uppercase, options, strict=False))
    return "\n".join([question, *lines])


def option_letter(answer: str, options: Sequence[str]) -> str:
    if answer not in list(ascii_uppercase[: len(options)]):
        raise UserError(f"the answer '{answer}' is not the letter of one of the {len(options)} options.")
    return answer


def place_images(text: str, images: Sequence[T]) -> tuple[str, list[T]]:
    """The text with one <image> per image, and the images in that order. Raises unless there is one reading."""
    return _place(text, images, IMAGE_MARKER, NUMBERED_MARKER, "image")


def place_videos(text: str, videos: Sequence[T]) -> tuple[str, list[T]]:
    """The same for <video>, which is plain text in a row without videos."""
    return _place(text, videos, VIDEO_MARKER, _NUMBERED_VIDEO, "video") if videos else (text, [])


def _place(text: str, items: Sequence[T], marker: str, numbered: re.Pattern[str], noun: str) -> tuple[str, list[T]]:
    markers = text.count(marker)
    numbers = [int(number) for number in numbered.findall(text)]
    if numbers and not markers:
        first = 0 if 0 in numbers else 1
        if set(numbers) != set(range(first, first + len(items))):
            raise UserError(
                f"the question marks {noun}(s) {', '.join(map(str, sorted(set(numbers))))}, but the row has "
                f"{len(items)}. Mark each {noun} of the row, and no other."
            )
        return numbered.sub(marker, text), [items[number - first] for number in numbers]
    if markers == len(items):
        return text, list(items)
    # Markers that only lead the text say nothing about where an item belongs.
    if markers < len(items) and "".join(text.split()).startswith(marker * markers):
        return marker * (len(items) - markers) + text, list(items)
    raise UserError(
        f"the question has {markers} {marker} marker(s) for {len(items)} {noun}(s). "
        f"Give it one for each {noun}, or none."
    )
