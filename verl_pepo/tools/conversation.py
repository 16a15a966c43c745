"""One response of several turns: the calls in each of the model's turns, and the tokens that answer them.

It samples nothing. The rollout and `eval` each sample a turn, hand it to `add_turn`, and run `answer_calls` if that
says so. The model's tokens are kept as it wrote them, and a tool's turn is added whole or not at all.
"""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

from PIL import Image

from verl_pepo.data_preprocess import images as stored
from verl_pepo.errors import UserError
from verl_pepo.models import family_of
from verl_pepo.models.chat import turn_end
from verl_pepo.models.prompts import image_parts, load_image
from verl_pepo.models.special_tokens import escape
from verl_pepo.tools.functions import Result
from verl_pepo.tools.toolbox import CALL_FORM, Toolbox, described

FAULTS = ("malformed", "unknown_tool", "bad_arguments", "raised", "timed_out", "bad_result")
LIMITS = ("call_limit", "image_limit", "turn_limit", "length_limit")
_OPEN, _CLOSE = "<tool_call>", "</tool_call>"
_PROBE = "Which?"
_NO_ROOM = "There is no room for the result."


class Template:
    """How a checkpoint writes a tool's turn: as the user's, which every chat template has, in Qwen's tags."""

    def __init__(self, processor: Any, template_kwargs: Mapping[str, Any]) -> None:
        self.processor, self._kwargs = processor, dict(template_kwargs)
        self._end = turn_end(processor)
        self.mark = family_of(processor.config).picture_mark(processor)
        marks = self.mark, processor.image_token, getattr(processor, "video_token", None)
        self.mark_ids = {token for text, token in processor.tokenizer.get_added_vocab().items() if text in marks}

    def check(self, description: str) -> None:
        """Refuses a chat template with which the model would not see its tools or their results."""
        (shown,) = escape(self.processor.tokenizer, [description])
        try:
            prompt = self._rendered(described([_turn("user", _PROBE)], description))
            result = self._text([Result("It is this.", [Image.new("RGB", (1, 1))])])
            fault = "it drops the system turn" if shown not in prompt else ""
            fault = fault if result.count(self.mark) == 1 and "It is this." in result else "it drops a later turn"
        except Exception as error:  # a template can raise anything
            fault = str(error)
        if fault:
            raise UserError(
                f"The chat template of {self.processor.config.name_or_path} cannot take tools ({fault}). Use one that "
                "renders a system turn, and images in any of the user's turns."
            )

    def tokens(self, after: int, results: Sequence[Result], options: Mapping[str, Any]) -> list[int]:
        """Returns the tokens from the model's last token, `after`, to where its next turn begins."""
        images = [image for result in results for image in result.images]
        text = self._text(results)
        if images:
            inputs = self.processor(text=[text], images=images, add_special_tokens=False, **options)
            tokens = list(map(int, inputs["input_ids"][0]))
        else:
            tokens = self.processor.tokenizer(text, add_special_tokens=False).input_ids
        return tokens[tokens.index(after) + 1 :] if after == self._end and after in tokens[:2] else tokens

    def _text(self, results: Sequence[Result]) -> str:
        parts: list[dict] = []
        for place, result in enumerate(results):
            text = f"Error: {result.text}" if result.fault else result.text
            parts.append({"type": "text", "text": "\n" * bool(place) + "<tool_response>\n"})
            parts += [{"type": "image"} for _ in result.images]
            parts.append({"type": "text", "text": f"{text}\n</tool_response>"})
        before = [_turn("user", "?"), _turn("assistant", _PROBE)]
        return self._rendered([*before, {"role": "user", "content": parts}]).partition(_PROBE)[2]

    def _rendered(self, messages: list[dict]) -> str:
        return self.processor.apply_chat_template(messages, add_generation_prompt=True, **self._kwargs)


class Conversation:
    def __init__(
        self, toolbox: Toolbox, template: Template, messages: list[dict], limit: int, options: Mapping[str, Any]
    ) -> None:
        """`limit` is the response's, in tokens, and `options` are the processor's."""
        self._toolbox, self._template, self._limit, self._options = toolbox, template, limit, options
        self._images = image_parts(messages)
        self._returned: list[Image.Image] = []  # at their own size
        self._calls: list[str] = []
        self.token_ids: list[int] = []
        self.written: list[bool] = []
        self.images: list[Image.Image] = []  # as the processor takes them
        self.turns: list[str] = []  # the model's
        self.counts: Counter[str] = Counter()
        self.out_of_room = False  # the length limit ended it on a call

    @property
    def room(self) -> int:
        return self._limit - len(self.token_ids)

    def add_turn(self, token_ids: Sequence[int]) -> bool:
        """Whether the turn has calls to answer. If not, the response is finished."""
        tokenizer = self._template.processor.tokenizer
        self._add(token_ids, written=True)
        self.turns.append(tokenizer.decode(token_ids, skip_special_tokens=True))
        self._calls = tokenizer.decode(token_ids).split(_OPEN)[1:]
        self.counts["calls"] += len(self._calls)
        if not self._calls:
            return False
        if len(self.turns) >= self._toolbox.limits.turns:
            self.counts["turn_limit"] += 1
        elif not self.room:
            self.counts["length_limit"] += 1
            self.out_of_room = True
        elif self._template.mark_ids.intersection(token_ids):  # vLLM would take it for an image in the next turn
            self.counts["malformed"] += 1
        else:
            return True
        return False

    def answer_calls(self) -> bool:
        """Runs the tools, so it belongs in the toolbox's threads. Whether the model has another turn."""
        results: list[Result] = []
        allowed = self._toolbox.limits.calls
        for call in self._calls[:allowed]:
            results.append(self._result(call, sum(len(result.images) for result in results)))
        if len(self._calls) > allowed:
            results.append(Result(f"A turn may have {allowed} call(s), so the rest did not run.", fault="call_limit"))
        self.counts.update(result.fault for result in results if result.fault)

        processor, last = self._template.processor, self.token_ids[-1]
        shown = [
            result._replace(images=[load_image({"image": image}, processor) for image in result.images])
            for result in results
        ]
        if len(tokens := self._template.tokens(last, shown, self._options)) >= self.room:
            self.counts["length_limit"] += 1
            results = shown = [Result(_NO_ROOM, fault="length_limit")]
            if len(tokens := self._template.tokens(last, shown, self._options)) >= self.room:
                self.out_of_room = True
                return False
        self._add(tokens, written=False)
        self._returned += [image for result in results for image in result.images]
        self.images += [image for result in shown for image in result.images]
        return True

    def _add(self, token_ids: Sequence[int], written: bool) -> None:
        self.token_ids += token_ids
        self.written += [written] * len(token_ids)

    def _result(self, call: str, pending_images: int) -> Result:
        toolbox, limits = self._toolbox, self._toolbox.limits
        if not (parsed := _parsed(call)):
            return Result(f"Write a call as valid JSON, in this form:\n{CALL_FORM}", fault="malformed")
        name, arguments = parsed
        if name not in toolbox.names:
            return Result(f"There is no such function. Use: {', '.join(toolbox.names)}.", fault="unknown_tool")
        result = self._checked(toolbox.call(name, arguments, self._whole_images))
        toolbox.log_once(name, result)
        if len(self.images) + pending_images + len(result.images) > limits.images:
            return Result(f"Tools may return {limits.images} image(s) in all.", fault="image_limit")
        return result._replace(text=_shortened(result.text, limits.characters, limits.cut_side))

    def _checked(self, result: Result) -> Result:
        text = result.text.encode(errors="replace").decode()  # a tokenizer refuses half a surrogate pair
        try:
            return result._replace(text=text, images=list(map(_in_rgb, result.images)))
        except UserError as error:
            return Result(str(error), fault="bad_result")

    def _whole_images(self) -> list[Image.Image]:
        from qwen_vl_utils import fetch_image

        # With a patch of half a pixel, veRL's loader neither rounds nor limits the size.
        unlimited = {"min_pixels": 1, "max_pixels": float("inf")}
        sources = (part.get("image") or part["image_url"] for part in self._images)
        return [*(fetch_image({"image": source, **unlimited}, 0.5) for source in sources), *self._returned]


def answer_start(tokenizer: Any, token_ids: Sequence[int], written: Sequence[bool]) -> int:
    """Where the text that is graded begins: at the last turn, or at the end if that turn calls a tool."""
    start = max((place + 1 for place, is_written in enumerate(written) if not is_written), default=0)
    return len(token_ids) if _OPEN in tokenizer.decode(token_ids[start:]) else start


def _parsed(call: str) -> tuple[str, dict[str, Any]] | None:
    body, closed, _ = call.partition(_CLOSE)
    try:
        fields = json.loads(body) if closed else None
    except (ValueError, RecursionError):
        return None
    match fields:
        case {"name": str(name), **rest} if rest.keys() <= {"arguments"}:
            arguments = rest.get("arguments", {})
            return (name, arguments) if isinstance(arguments, dict) and _is_plain(arguments) else None
    return None


def _is_plain(value: Any, depth: int = 32) -> bool:
    """Whether it is shallow enough to be pickled, and its text is Unicode."""
    if isinstance(value, str):
        return value.encode(errors="ignore").decode() == value
    items = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list) else []
    return depth > 0 and all(_is_plain(item, depth - 1) for item in items)


def _in_rgb(image: Image.Image) -> Image.Image:
    """Converts the image by the rules and limits of `prepare`."""
    if not min(image.size):
        raise UserError("Its image is empty.")
    is_usual = image.width * image.height <= stored.MAX_PIXELS and image.mode == "RGB"
    if is_usual and max(image.size) <= stored.MAX_ASPECT_RATIO * min(image.size):
        return image
    return Image.open(BytesIO(stored.embed(image, turn_upright=False).data)).convert("RGB")


def _shortened(text: str, length: int, side: str) -> str:
    if len(text) <= length:
        return text
    head = {"left": 0, "middle": length // 2, "right": length}[side]
    return f"{text[:head]}[...]{text[len(text) - length + head :]}"


def _turn(role: str, text: str) -> dict:
    return {"role": role, "content": [{"type": "text", "text": text}]}
