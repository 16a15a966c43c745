"""Reading an answer out of ordinary writing: mark-up, and sentences such as "So the area is about 24 cm²."."""

import re

# Every pattern that reads an answer sees at most this much text, which bounds its time.
MAX_ANSWER_CHARS = 1000

_TEXT_COMMAND = re.compile(r"\\(?:text(?:bf|it|rm)?|math(?:rm|bf|it)|mbox|operatorname)\s*\{([^{}]*)\}")
_SPACING = re.compile(r"\\[,;: ]|\\q?quad|~")
_DELIMITER = re.compile(r"\\?\$|\\[()\[\]!]|\\(?:left|right|displaystyle)(?![a-z])|`")
# Markdown's bold, as opposed to the power in 2**3.
_BOLD = re.compile(r"(?<![\w)])\*\*(?=\S)(.+?)\*\*(?![\w(])")
_SENTENCE_END = re.compile(r"(?<=[^\sA-Z])[.!?]\s+(?=[A-Z])|\n|。")
_ANSWER_CUE = re.compile(r"(?:\banswer\s*(?:is\b\s*:?|:)|答案[是为]?[:\uff1a]?)\s*", re.IGNORECASE)
_LEAD_IN = re.compile(
    r"\b(?:is|are|be|equals?(?: to)?|measures|get|have|so|thus|hence|therefore|approximately|about)\b[,:]?|:\s",
    re.IGNORECASE,
)
_HEDGE = re.compile(r"\b(?:or|not|either|cannot|between|than)\b|n't", re.IGNORECASE)


def plain(text: str) -> str:
    """Without the LaTeX and Markdown that only set type, and without a final full stop."""
    text = _SPACING.sub(" ", _TEXT_COMMAND.sub(r" \1 ", _BOLD.sub(r"\1", text)))
    return _DELIMITER.sub("", text).strip().removesuffix(".").removesuffix("。").strip()


def closing_statement(text: str) -> str:
    """The sentence after the last "answer is" or "Answer:", or else the last sentence."""
    *before, text = _ANSWER_CUE.split(plain(text[-MAX_ANSWER_CHARS:]))
    sentences = [sentence.strip() for sentence in _SENTENCE_END.split(text) if sentence.strip()]
    return sentences[0 if before else -1] if sentences else ""


def stated_value(text: str) -> str | None:
    """What the closing statement arrives at. None if it hedges or denies."""
    statement = closing_statement(text)
    return None if hedges(statement) else plain(_LEAD_IN.split(statement)[-1])


def hedges(statement: str) -> bool:
    return _HEDGE.search(statement) is not None
