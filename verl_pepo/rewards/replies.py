"""The form of a reply: its tags and its answer span. Everything here takes time linear in the reply."""

import re

_TAGS = ("<think>", "</think>", "<answer>", "</answer>")
_TEMPLATE = re.compile(r"<think>.*</think>\s*<answer>.*</answer>", re.DOTALL)
_BOX = "\\boxed{"


def follows_template(reply: str) -> bool:
    """One think block, then one answer block, and only white space around them."""
    return all(reply.count(tag) == 1 for tag in _TAGS) and _TEMPLATE.fullmatch(reply.strip()) is not None


def closed_answer(reply: str) -> str | None:
    """The text of the first <answer> span, if it is closed."""
    span, closed, _ = reply.partition("<answer>")[2].partition("</answer>")
    return span.strip() if closed else None


def last_box(text: str) -> str | None:
    """The content of the last \\boxed{}, if its braces balance."""
    _, found, rest = text.rpartition(_BOX)
    depth = 1
    for brace in re.finditer(r"[{}]", rest if found else ""):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return rest[: brace.start()].strip()
    return None
