"""Removing the LaTeX, Markdown and HTML that only set an answer's type."""

import re
from functools import lru_cache

_FONTS = (
    r"text(?:bf|it|rm|sf|tt|sc|sl|up|md|normal)?|math(?:rm|bf|it|bfit|sf|tt|normal|bb|cal|scr|frak)|bold(?:symbol)?|bm"
    r"|pmb|symbf|emph|underline|uline|[mhf]box|framebox|boxed|ensuremath|operatorname"
)
_STYLES = r"bf|it|rm|sf|tt|em|tiny|small|normalsize|[lL]arge|LARGE|[hH]uge|(?:display|text|script)style"
_COLOUR = r"(?:\[\w+\])?\s*\{[^{}]*\}"
_SWITCH = rf"\\(?:{_STYLES}|bfseries|itshape|boldmath)(?![A-Za-z])|\\color{_COLOUR}"
_BRACE = re.compile(
    rf"(?P<wrapper>\\(?:{_FONTS}|{_STYLES}|(?:textcolor|colorbox|color){_COLOUR})\s*\{{)"
    rf"|(?P<group>(?<![\w}}^\]])\{{(?=\s*(?:{_SWITCH})))|\\[\\{{}}]|[{{}}]"
)
_SPACING = re.compile(
    rf"(?<!\\)\\[,;: ]|\\q?quad|~|&nbsp;|{_SWITCH}|\\(?:{_FONTS})(?= )"
    r"|\\(?:begin|end)\{(?:equation|align|aligned|displaymath|math)\*?\}"
)
_DELIMITER = re.compile(r"\\?\$|(?<!\\)\\[()\[\]!]|\\(?:left|right|[bB]igg?[lr]?)(?![a-z])|`")
_HTML = re.compile(r"</?(?:strong|em|code|mark|span|font)(?: [^<>]*)?>|<([biup])>(?=.*</\1>)|</[biup]>")
# Markdown's emphasis, as opposed to the power in 2**3 and the product in 2*3*4.
_BOLD = re.compile(r"(?<![\w)*])(\*\*\*?|__)(?=[^\s_])(.+?)\1(?![\w(])")
_ITALIC = re.compile(r"(?<!\S)([*_])([^\s*_][^*_\n]*)(?<!\s)\1(?![\w(*\\])")
_STRUCK = re.compile(r"(?<![\w~])~~[^~\n]+~~(?![\w~])|\\(?:[bx]?cancel|sout|phantom)\{[^{}]*\}|<del>[^<]*</del>")
_QUOTED = re.compile(r"""["'*\u201c\u2018]([^"'*]+)["'*\u201d\u2019]""")
_SPACED_RATIO = re.compile(r"(?<=\d) : (?=\d)")
_ARTICLE = re.compile(
    r"\A(?:(?:an?|the) +(?=[^\W\d][\w-])|一[个只条张辆本种位头匹棵朵把座件架](?=\w))|(?<=\w)的\Z", re.IGNORECASE
)
_MARKED = re.compile(r"[\\$`~&<*_]| : ")
_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: "-", 0xA0: " ", 0x3010: "(", 0x3011: ")"}


@lru_cache(maxsize=32)  # one verdict needs the same few texts many times
def plain(text: str) -> str:
    """Without mark-up, struck-out parts, quotation marks around it, and a final full stop."""
    if not text.isascii():
        text = text.translate(_ASCII)
    if _MARKED.search(text):
        text = _STRUCK.sub(" ", text)
        if "*" in text or "_" in text:
            text = _ITALIC.sub(r"\2", _BOLD.sub(r"\2", text))
        if "</" in text:
            text = _HTML.sub("", text)
        text = _SPACED_RATIO.sub(":", _DELIMITER.sub("", _SPACING.sub(" ", _unwrapped(text))))
    text = text.strip()
    if not text.endswith("..."):
        text = text.removesuffix(".").removesuffix("。").strip()
    return quoted[1].strip() if (quoted := _QUOTED.fullmatch(text)) else text


def without_article(words: str) -> str:
    """Without "a", "an" or "the", and without the Chinese 一只 or a final 的."""
    return _ARTICLE.sub("", words)


def emphasised(text: str) -> list[str]:
    """The parts in Markdown's bold."""
    return [plain(part) for _, part in _BOLD.findall(text)]


def _unwrapped(text: str) -> str:
    """Each font, colour or frame command gives way to its argument."""
    dropped: list[bool] = []  # for each open brace

    def replace(brace: re.Match[str]) -> str:
        if brace[0] == "}":
            return " " if dropped and dropped.pop() else "}"
        if brace.lastgroup or brace[0] == "{":
            dropped.append(brace.lastgroup is not None)
        return " " if brace.lastgroup else brace[0]

    return _BRACE.sub(replace, text) if "{" in text else text
