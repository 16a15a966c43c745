"""Reading an answer out of ordinary writing: mark-up, and sentences such as "So the area is about 24 cm²."."""

import re

# Every pattern that reads an answer sees at most this much text, which bounds its time.
MAX_ANSWER_CHARS = 1000
_CLOSING_SENTENCES = 3  # an answer may be followed by a remark or two

_TEXT_COMMAND = re.compile(r"\\(?:text(?:bf|it|rm)?|math(?:rm|bf|it)|mbox|operatorname)\s*\{([^{}]*)\}")
_SPACING = re.compile(r"\\[,;: ]|\\q?quad|~")
_DELIMITER = re.compile(r"\\?\$|\\[()\[\]!]|\\(?:left|right|displaystyle)(?![a-z])|`")
# Markdown's bold, as opposed to the power in 2**3.
_BOLD = re.compile(r"(?<![\w)])\*\*(?=\S)(.+?)\*\*(?![\w(])")
_QUOTED = re.compile(r"""["'*\u201c\u2018]([^"'*]+)["'*\u201d\u2019]""")  # or in italics
_SPACED_RATIO = re.compile(r"(?<=\d) : (?=\d)")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SENTENCE_END = re.compile(r"(?<=[^\sA-Z])[.!?]\s+(?=[A-Z])|\n|。")
_ANSWER_CUE = re.compile(r"(?:\banswer\s*(?:is\b\s*:?|:)|(?:答案[是为]?|故选|^选):?)\s*", re.IGNORECASE)
_LEAD_IN = re.compile(
    r"\b(?:is|are|be|equals?(?: to)?|measures|get|have|so|thus|hence|therefore|approximately|about)\b[,:]?|:\s"
    r"|(?<=[a-z]{3}), (?=[^,]{1,20}(?:=|≈|\\approx))",
    re.IGNORECASE,
)
# "Between" and "than" may belong to the subject: "The distance between A and B is 5".
_HEDGE = re.compile(r"\b(?:or|not|either|cannot)\b|n't|\b(?:between|than)\b(?!.*\b(?:is|are|equals)\b)", re.IGNORECASE)


def plain(text: str) -> str:
    """Without LaTeX and Markdown that only set type, quotation marks around it, and a final full stop."""
    if not text.isascii():
        text = text.translate(_FULL_WIDTH)
    text = _SPACING.sub(" ", _TEXT_COMMAND.sub(r" \1 ", _BOLD.sub(r"\1", text)))
    text = _SPACED_RATIO.sub(":", _DELIMITER.sub("", text)).strip().removesuffix(".").removesuffix("。").strip()
    return quoted[1].strip() if (quoted := _QUOTED.fullmatch(text)) else text


def closing_statements(text: str) -> list[str]:
    """Where the answer may stand, likeliest first: after the last "answer is" or "Answer:", then the last sentences."""
    *before, text = _ANSWER_CUE.split(plain(text[-MAX_ANSWER_CHARS:]))
    sentences = [plain(sentence) for sentence in _SENTENCE_END.split(text) if re.search(r"\w", sentence)]
    return (sentences[:1] if before else []) + sentences[::-1][:_CLOSING_SENTENCES]


def stated_value(statement: str) -> str:
    """What a sentence arrives at: "" if it hedges or denies."""
    return "" if hedges(statement) else plain(_LEAD_IN.split(statement)[-1])


def hedges(statement: str) -> bool:
    return _HEDGE.search(statement) is not None
