"""The Chinese words that the rules for prose know, by their role."""

import re

HAN = "\u4e00-\u9fff"
IS = "是|为|等于"
ASSERTS = f"{IS}|有|共|剩下?"
CHOOSES = "选择?"
NEGATION = "不|没|并非|而非"
OR = "或者?|还是"
GUESS = "可能|也许|或许"
DOUBT = "无法|不能确定|不确定|不知道|不清楚|看不清|抱歉|对不起"
TOTAL = "[一总]共|所以"
QUALIFIES = "[大小多少高低]于|超过|至[少多]|最多|最少|不到|根号|第"  # the number that follows
SCALES = "[十百千万亿](?![米克瓦卡])|分之|倍于|的|[^ ]{0,5}(?:以[上下内]|多$)"  # the number before
YES = ("是", "是的", "对", "对的", "正确", "有", "有的", "能", "会")
NO = ("否", "不", "不是", "不是的", "不对", "错", "错误", "不正确", "没有", "不能", "不会")
CLASSIFIER = "[个只条张辆本种位名头匹棵朵块根把座件双支颗架艘片杯瓶人次层]"

_DIGITS = {digit: value for value, digit in enumerate("零一二三四五六七八九")} | {"两": 2}
_DIGIT = f"[{''.join(_DIGITS)}]"
# A count, but not the 三 of 三角形 or the article in 是一只猫.
_COUNT = re.compile(
    rf"(?:^|(?<=[有共为 ])|(?<=是)(?!一.)|(?<=等于))(?:({_DIGIT}?)十({_DIGIT}?)|({_DIGIT}))(?={CLASSIFIER}|$)"
)
_BORDER = re.compile(rf"(?<=[{HAN}])(?=[A-Za-z\d(\\√π]|-\d)|(?<=[A-Za-z\d)}}%°π,;:!?])(?=[{HAN}])")


def spaced(text: str) -> str:
    """Puts a space between Chinese and anything else, so that a number or a letter is a word of its own."""
    return text if text.isascii() else _BORDER.sub(" ", text.replace("、", ", "))


def in_digits(text: str) -> str:
    """Writes each count below a hundred in digits."""
    return text if text.isascii() else re.sub(r"负 ?(?=\d)", " -", _COUNT.sub(_count, text)).strip()


def _count(words: re.Match[str]) -> str:
    tens, ones, alone = words.groups()
    return f" {_DIGITS[alone] if alone else 10 * _DIGITS.get(tens, 1) + _DIGITS.get(ones, 0)} "
