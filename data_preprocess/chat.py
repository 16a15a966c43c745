"""Questions that are stored as chat messages, as in ms-swift, TRL, veRL and ShareGPT files."""

import re
from dataclasses import dataclass, field
from typing import Any

from verl_pepo.data_preprocess.prompts import IMAGE_MARKER, VIDEO_MARKER
from verl_pepo.errors import UserError

TURNS_AS_TEXT = re.compile(r"""\s*\[\s*\{\s*['"](role|content|from|value|human)['"]""")
_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "developer": "system"}
_IMAGE_KEYS = ("image", "image_url", "url", "path", "base64")


@dataclass(frozen=True)
class Chat:
    system: str
    question: str
    response: Any  # None without an assistant's turn
    images: list[Any]  # those inside the user's turn
    videos: list[Any] = field(default_factory=list)  # the video parts of that turn


def read_chat(messages: list[Any]) -> Chat:
    if not all(isinstance(message, dict) for message in messages):
        raise UserError('a message is not an object. Write it as {"role": "user", "content": "..."}.')
    messages = [turn for message in messages for turn in _turns(message)]
    names = [str(message.get("role") or message.get("from")).strip().lower() for message in messages]
    roles = [_ROLES.get(name, name) for name in names]
    if roles not in (["user"], ["system", "user"], ["user", "assistant"], ["system", "user", "assistant"]):
        raise UserError(
            f"the turns are {', '.join(roles) or 'missing'}. Give a row one user turn, with at most a system turn "
            "before it and an assistant turn after it."
        )
    turns = {role: message.get("content", message.get("value")) for role, message in zip(roles, messages, strict=True)}
    question, images, videos = _content(turns["user"])
    response = turns.get("assistant")
    if isinstance(response, list) and all(isinstance(part, dict) and "type" in part for part in response):
        response = _content(response)[0]
    system, _, misplaced = _content(turns.get("system") or "")
    if misplaced:
        raise UserError("the system turn has a video. Move it to the user's turn.")
    return Chat(system, question, response, images, videos)


def _turns(message: dict[str, Any]) -> list[dict[str, Any]]:
    """ms-swift also writes a question and its response as one object."""
    if "human" not in message:
        return [message]
    return [{"role": role, "content": message[role]} for role in ("human", "assistant") if message.get(role)]


def _content(content: Any) -> tuple[str, list[Any], list[Any]]:
    if isinstance(content, str):
        return content.strip(), [], []
    text, images, videos = "", [], []
    for part in content if isinstance(content, list) else [content]:
        kind = part.get("type") if isinstance(part, dict) else None
        if kind == "text" and isinstance(part.get("text"), str):
            text += part["text"]
        elif kind in ("image", "image_url"):
            text += IMAGE_MARKER
            if image := next(filter(None, map(part.get, _IMAGE_KEYS)), None):
                images.append(image.get("url", image) if isinstance(image, dict) else image)
        elif kind in ("video", "video_url"):
            text += VIDEO_MARKER
            videos.append(part)
        else:
            raise UserError("a turn is empty, or has a part that is not text, an image or a video. Correct it.")
    return text.strip(), images, videos
