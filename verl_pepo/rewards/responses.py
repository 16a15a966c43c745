"""The form of a response: its tags and its box. Everything here takes time linear in the response."""

import re

_TAGS = ("<think>", "</think>", "<answer>", "</answer>")
_TEMPLATE = re.compile(r"<think>.*</think>\s*<answer>.*</answer>", re.DOTALL)
BOX = "\\boxed{"
_SPECIAL_TOKEN = re.compile(r"<(?:[|\uff5c][\w\u2581]{1,40}[|\uff5c]|/s|eos|pad|end_of_\w{1,20}|turn\|)>")


def follows_template(response: str) -> bool:
    """One think block, then one answer block, and only white space around them."""
    response = without_special_tokens(response)
    return all(response.count(tag) == 1 for tag in _TAGS) and _TEMPLATE.fullmatch(response.strip()) is not None


def follows_boxed_template(response: str) -> bool:
    """One think block at the start, and a \\boxed{} somewhere after it."""
    one_block = response.lstrip().startswith("<think>") and response.count("<think>") == response.count("</think>") == 1
    return one_block and last_box(response.rpartition("</think>")[2]) is not None


def closed_answer(response: str) -> str | None:
    """The text of the first <answer> span, if it is closed."""
    span, closed, _ = response.partition("<answer>")[2].partition("</answer>")
    return span.strip() if closed else None


def last_box(text: str) -> str | None:
    """The content of the last \\boxed{}, if its braces balance."""
    _, found, rest = text.rpartition(BOX)
    if not found:
        return None
    depth = 1
    for brace in re.finditer(r"[{}]", rest):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return rest[: brace.start()].strip()
    return None


def without_special_tokens(text: str) -> str:
    """Without the end and padding tokens that a decoder left in it."""
    return _SPECIAL_TOKEN.sub(" ", text).replace("[EOS]", " ")
